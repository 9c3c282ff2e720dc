package data

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func rangeCommand() *cli.Command {
	return &cli.Command{
		Name:        "range",
		Category:    flags.CategoryData,
		Usage:       "Show the entries between two times, oldest first",
		ArgsUsage:   "KEY",
		Description: session.TimeHelp,
		Flags: slices.Concat(session.SpanFlags(), []cli.Flag{
			flags.Switch("reverse", "show the newest first", "r"),
			flags.Limit("stop after `N` entries", 0),
			flags.Stale(),
		}, connect.Flags()),
		Action: session.OnLog(showRange[uint64], showRange[int64]),
	}
}

func showRange[T client.Timestamp](s *session.Session, log client.Log[T]) error {
	r, err := session.SelectedRange(s, log)
	if err != nil {
		return err
	}
	if s.Bool("reverse") {
		r = r.Reverse()
	}
	if s.IsSet("limit") {
		r = r.Limit(s.Int("limit"))
	}
	return printEntries(s, r)
}

func printEntries[T client.Timestamp](s *session.Session, r client.Range[T]) error {
	s.NoteIfMissing()
	for entry, err := range r.Entries(s.Ctx) {
		if err != nil {
			return err
		}
		if err := s.Out.Entry(output.StampOf(entry.Timestamp, s.Info.Unit), entry.Value); err != nil {
			return err
		}
	}
	return nil
}

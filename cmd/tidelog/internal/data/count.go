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

func countCommand() *cli.Command {
	return &cli.Command{
		Name:        "count",
		Category:    flags.CategoryData,
		Usage:       "Count the entries of a log, or those between two times",
		ArgsUsage:   "KEY",
		Description: session.TimeHelp,
		Flags:       slices.Concat(session.SpanFlags(), []cli.Flag{flags.Stale()}, connect.Flags()),
		Action:      session.OnLog(showCount[uint64], showCount[int64]),
	}
}

func showCount[T client.Timestamp](s *session.Session, log client.Log[T]) error {
	s.NoteIfMissing()
	r, err := session.SelectedRange(s, log)
	if err != nil {
		return err
	}
	n, err := r.Count(s.Ctx)
	if err != nil {
		return err
	}
	return s.Out.Report(countReport{n})
}

type countReport struct {
	Count int64 `json:"count"`
}

func (r countReport) WriteText(p *output.TextPrinter) error { return p.Linef("%d", r.Count) }

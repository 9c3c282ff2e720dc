package data

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func deleteCommand() *cli.Command {
	return &cli.Command{
		Name:        "delete",
		Category:    flags.CategoryData,
		Usage:       "Delete the entries between two times",
		ArgsUsage:   "KEY",
		Description: "Entries can be added at those times again afterwards.\n" + session.TimeHelp,
		Flags: slices.Concat(session.SpanFlags(), []cli.Flag{
			&cli.StringFlag{Name: "at", Usage: "delete the entries at exactly `TIME`"},
			flags.Switch("all", "delete every entry, and keep the log's options"),
			flags.Yes(),
		}, connect.Flags()),
		Before: func(c *cli.Context) error {
			ways := flags.CountSet(c, "at", "all")
			if flags.CountSet(c, "since", "until", "last") > 0 {
				ways++
			}
			if ways != 1 {
				return args.UsageErrorf("say what to delete, in one way: with --since, --until or --last, with --at, or with --all")
			}
			return nil
		},
		Action: session.OnLog(deleteRange[uint64], deleteRange[int64]),
	}
}

func deleteRange[T client.Timestamp](s *session.Session, log client.Log[T]) error {
	s.NoteIfMissing()
	r, err := session.SelectedRange(s, log)
	if err != nil {
		return err
	}
	if s.At != nil {
		ts, err := exactTimestamp[T](s)
		if err != nil {
			return err
		}
		r = r.Since(ts)
		if ts+1 > ts { // or it is the greatest timestamp, and the range stays open
			r = r.Before(ts + 1)
		}
	}
	if s.Interactive() {
		n, err := r.Count(s.Ctx)
		if err != nil {
			return err
		}
		if n == 0 {
			return s.Out.Report(removalReport{KeyJSON: output.KeyOf(s.Key), Left: s.Info.Size})
		}
		if err := s.Confirm("Delete %s of %s from %q?", display.Count(n), display.Plural(s.Info.Size, "entry"), s.Key); err != nil {
			return err
		}
	}
	return removeAndReport(s, log, func(tx *client.Tx) { r.In(tx).Delete() })
}

// removeAndReport reports exactly how many entries a change removes, by measuring the
// log on both sides of it in one transaction.
func removeAndReport[T client.Timestamp](s *session.Session, log client.Log[T], change func(*client.Tx)) error {
	tx := s.DB.NewTx()
	before := log.In(tx).Size()
	change(tx)
	after := log.In(tx).Size()
	if err := tx.Commit(s.Ctx); err != nil {
		return err
	}
	return s.Out.Report(removalReport{output.KeyOf(s.Key), before.Value() - after.Value(), after.Value()})
}

type removalReport struct {
	output.KeyJSON
	Deleted int64 `json:"deleted"`
	Left    int64 `json:"size"`
}

func (r removalReport) WriteText(p *output.TextPrinter) error {
	return p.Linef("Deleted %s from %q; %s left.", display.Plural(r.Deleted, "entry"), r.RawKey, display.Count(r.Left))
}

package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
)

func deleteCommand() *cli.Command {
	return &cli.Command{
		Name:        "delete",
		Category:    categoryData,
		Usage:       "Delete the entries between two times",
		ArgsUsage:   "KEY",
		Description: "Entries can be added at those times again afterwards.\n" + timeHelp,
		Flags: slices.Concat(spanFlags(), []cli.Flag{
			&cli.StringFlag{Name: "at", Usage: "delete the entries at exactly `TIME`"},
			switchFlag("all", "delete every entry, and keep the log's options"),
			yesFlag(),
		}, clientFlags()),
		Before: func(c *cli.Context) error {
			if min(1, countSet(c, "since", "until", "last"))+countSet(c, "at", "all") != 1 {
				return usageErrorf("say what to delete, in one way: with --since, --until or --last, with --at, or with --all")
			}
			return nil
		},
		Action: onLog(deleteRange[uint64], deleteRange[int64]),
	}
}

func deleteRange[T client.Timestamp](s *session, log client.Log[T]) error {
	s.noteIfMissing()
	r, err := selected(s, log)
	if err != nil {
		return err
	}
	if s.at != nil {
		ts, err := exactTimestamp[T](s)
		if err != nil {
			return err
		}
		r = r.Since(ts)
		if ts+1 > ts {
			r = r.Before(ts + 1)
		}
	}
	if s.asks() {
		n, err := r.Count(s.ctx)
		if err != nil {
			return err
		}
		if n == 0 {
			return s.out.report(removalReport{keyJSON: keyOf(s.key), Left: s.info.Size})
		}
		if err := s.confirm("Delete %s of %s from %q?", display.Count(n), display.Plural(s.info.Size, "entry"), s.key); err != nil {
			return err
		}
	}
	return remove(s, log, func(tx *client.Tx) { r.In(tx).Delete() })
}

// remove reports exactly how many entries a change removes, by measuring the
// log on both sides of it in one transaction.
func remove[T client.Timestamp](s *session, log client.Log[T], change func(*client.Tx)) error {
	tx := s.db.NewTx()
	before := log.In(tx).Size()
	change(tx)
	after := log.In(tx).Size()
	if err := tx.Commit(s.ctx); err != nil {
		return err
	}
	return s.out.report(removalReport{keyOf(s.key), before.Value() - after.Value(), after.Value()})
}

type removalReport struct {
	keyJSON
	Deleted int64 `json:"deleted"`
	Left    int64 `json:"size"`
}

func (r removalReport) writeText(p *textPrinter) error {
	return p.linef("Deleted %s from %q; %s left.", display.Plural(r.Deleted, "entry"), r.key, display.Count(r.Left))
}

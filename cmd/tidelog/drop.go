package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
)

func dropCommand() *cli.Command {
	return &cli.Command{
		Name:      "drop",
		Category:  categoryData,
		Usage:     "Remove a log, with its entries, cutoff and options",
		ArgsUsage: "KEY",
		Flags:     slices.Concat([]cli.Flag{yesFlag()}, clientFlags()),
		Action:    onCluster(dropLog, "the log's KEY"),
	}
}

func dropLog(s *session) error {
	if err := s.loadInfo(); err != nil {
		return err
	}
	if !s.exists() {
		return s.out.report(dropReport{keyJSON: keyOf(s.key)})
	}
	if err := s.confirm("Drop %q, with its %s?", s.key, display.Plural(s.info.Size, "entry")); err != nil {
		return err
	}
	tx := s.db.NewTx()
	log := s.db.Log(s.key).In(tx)
	size := log.Size()
	log.Drop()
	if err := tx.Commit(s.ctx); err != nil {
		return err
	}
	return s.out.report(dropReport{keyOf(s.key), true, size.Value()})
}

type dropReport struct {
	keyJSON
	Dropped bool  `json:"dropped"`
	Deleted int64 `json:"deleted"`
}

func (r dropReport) writeText(p *textPrinter) error {
	if !r.Dropped {
		return p.linef("There is no log %q.", r.key)
	}
	return p.linef("Dropped %q, with its %s.", r.key, display.Plural(r.Deleted, "entry"))
}

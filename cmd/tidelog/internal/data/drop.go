package data

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func dropCommand() *cli.Command {
	return &cli.Command{
		Name:      "drop",
		Category:  flags.CategoryData,
		Usage:     "Remove a log, with its entries, cutoff and options",
		ArgsUsage: "KEY",
		Flags:     slices.Concat([]cli.Flag{flags.Yes()}, connect.Flags()),
		Action:    session.OnCluster(dropLog, "the log's KEY"),
	}
}

func dropLog(s *session.Session) error {
	if err := s.LoadInfo(); err != nil {
		return err
	}
	if !s.LogExists() {
		return s.Out.Report(dropReport{KeyJSON: output.KeyOf(s.Key)})
	}
	if err := s.Confirm("Drop %q, with its %s?", s.Key, display.Plural(s.Info.Size, "entry")); err != nil {
		return err
	}
	tx := s.DB.NewTx()
	log := s.DB.Log(s.Key).In(tx)
	size := log.Size()
	log.Drop()
	if err := tx.Commit(s.Ctx); err != nil {
		return err
	}
	return s.Out.Report(dropReport{output.KeyOf(s.Key), true, size.Value()})
}

type dropReport struct {
	output.KeyJSON
	Dropped bool  `json:"dropped"`
	Deleted int64 `json:"deleted"`
}

func (r dropReport) WriteText(p *output.TextPrinter) error {
	if !r.Dropped {
		return p.Linef("There is no log %q.", r.RawKey)
	}
	return p.Linef("Dropped %q, with its %s.", r.RawKey, display.Plural(r.Deleted, "entry"))
}

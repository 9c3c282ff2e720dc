package admin

import (
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func trimHistoryCommand() *cli.Command {
	return &cli.Command{
		Name:     "trim-history",
		Category: flags.CategoryOperate,
		Usage:    "Discard old transactions from the history; the logs keep their entries",
		Description: "A tail that has yet to read them fails. " +
			"Here times are those of commits, and a raw number is that of a transaction.\n" +
			session.TimeHelp,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "before", Usage: "discard the transactions before `TIME`"},
			flags.Switch("all", "discard all transactions so far"),
			flags.Zone(),
			flags.Yes(),
		}, connect.Flags()),
		Before: func(c *cli.Context) error {
			if flags.CountSet(c, "before", "all") != 1 {
				return args.UsageErrorf("give either --before TIME or --all")
			}
			return nil
		},
		Action: session.OnCluster(trimHistory),
	}
}

func trimHistory(s *session.Session) error {
	before, err := session.HistoryBound(s.At)
	if err != nil {
		return err
	}
	r := trimHistoryReport{Trimmed: true, extent: "so far"}
	if s.At != nil && s.At.Raw {
		r.extent = fmt.Sprint("before transaction ", s.At)
	} else if s.At != nil {
		r.extent = fmt.Sprint("before ", s.At)
	}
	if err := s.Confirm("Discard the history of all logs %s?", r.extent); err != nil {
		return err
	}
	if err := s.DB.TrimHistory(s.Ctx, before); err != nil {
		return err
	}
	return s.Out.Report(r)
}

type trimHistoryReport struct {
	Trimmed bool `json:"trimmed"`
	extent  string
}

func (r trimHistoryReport) WriteText(p *output.TextPrinter) error {
	return p.Linef("Discarded the history %s.", r.extent)
}

package main

import (
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"
)

func trimHistoryCommand() *cli.Command {
	return &cli.Command{
		Name:     "trim-history",
		Category: categoryOperate,
		Usage:    "Discard old transactions from the history; the logs keep their entries",
		Description: "A tail that has yet to read them fails. Here times are those of commits, and a raw number is that of a transaction.\n" +
			timeHelp,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "before", Usage: "discard the transactions before `TIME`"},
			switchFlag("all", "discard all transactions so far"),
			zoneFlag(),
			yesFlag(),
		}, clientFlags()),
		Before: func(c *cli.Context) error {
			if countSet(c, "before", "all") != 1 {
				return usageErrorf("give either --before TIME or --all")
			}
			return nil
		},
		Action: onCluster(trimHistory),
	}
}

func trimHistory(s *session) error {
	before, err := historyBound(s.at)
	if err != nil {
		return err
	}
	r := trimHistoryReport{Trimmed: true, extent: "so far"}
	if s.at != nil && s.at.Raw {
		r.extent = fmt.Sprint("before transaction ", s.at)
	} else if s.at != nil {
		r.extent = fmt.Sprint("before ", s.at)
	}
	if err := s.confirm("Discard the history of all logs %s?", r.extent); err != nil {
		return err
	}
	if err := s.db.TrimHistory(s.ctx, before); err != nil {
		return err
	}
	return s.out.report(r)
}

type trimHistoryReport struct {
	Trimmed bool `json:"trimmed"`
	extent  string
}

func (r trimHistoryReport) writeText(p *textPrinter) error {
	return p.linef("Discarded the history %s.", r.extent)
}

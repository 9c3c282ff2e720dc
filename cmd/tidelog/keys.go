package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
)

func keysCommand() *cli.Command {
	return &cli.Command{
		Name:     "keys",
		Category: categoryData,
		Usage:    "List the logs",
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "prefix", Usage: "only keys that start with `TEXT`"},
			limitFlag("stop after `N` keys", 0),
			staleFlag(),
		}, clientFlags()),
		Action: onCluster(showKeys),
	}
}

func showKeys(s *session) error {
	shown := 0
	for key, err := range s.db.Keys(s.ctx, client.KeysOptions{Prefix: s.String("prefix"), Stale: s.Bool("stale")}) {
		if err != nil || s.IsSet("limit") && shown == s.Int("limit") {
			return err
		}
		if err := s.out.report(keyReport{keyOf(key)}); err != nil {
			return err
		}
		shown++
	}
	return nil
}

type keyReport struct{ keyJSON }

func (r keyReport) writeText(p *textPrinter) error { return p.linef("%s", p.data(r.key)) }

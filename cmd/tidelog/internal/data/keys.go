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

func keysCommand() *cli.Command {
	return &cli.Command{
		Name:     "keys",
		Category: flags.CategoryData,
		Usage:    "List the logs",
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "prefix", Usage: "only keys that start with `TEXT`"},
			flags.Limit("stop after `N` keys", 0),
			flags.Stale(),
		}, connect.Flags()),
		Action: session.OnCluster(showKeys),
	}
}

func showKeys(s *session.Session) error {
	shown := 0
	for key, err := range s.DB.Keys(s.Ctx, client.KeysOptions{Prefix: s.String("prefix"), Stale: s.Bool("stale")}) {
		if err != nil {
			return err
		}
		if s.IsSet("limit") && shown == s.Int("limit") {
			return nil
		}
		if err := s.Out.Report(keyReport{output.KeyOf(key)}); err != nil {
			return err
		}
		shown++
	}
	return nil
}

type keyReport struct{ output.KeyJSON }

func (r keyReport) WriteText(p *output.TextPrinter) error { return p.Linef("%s", p.Escape(r.RawKey)) }

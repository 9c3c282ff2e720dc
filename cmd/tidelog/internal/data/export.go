package data

import (
	"errors"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func exportCommand() *cli.Command {
	return &cli.Command{
		Name:      "export",
		Category:  flags.CategoryData,
		Usage:     "Write a log's entries as JSON Lines or CSV",
		ArgsUsage: "KEY",
		Description: "JSON Lines go back through 'tidelog import' exactly. CSV is for spreadsheets:\n" +
			"a value that one would run as a formula gets an apostrophe in front.\n" + session.TimeHelp,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "format", Value: "jsonl", Usage: "`FORMAT` is jsonl or csv",
				Action: func(_ *cli.Context, format string) error {
					if format != "jsonl" && format != "csv" {
						return errors.New("--format is jsonl or csv")
					}
					return nil
				}},
		}, session.SpanFlags(), []cli.Flag{flags.Stale()}, connect.Flags()),
		Action: session.OnLog(exportLog[uint64], exportLog[int64]),
	}
}

func exportLog[T client.Timestamp](s *session.Session, log client.Log[T]) error {
	if !s.LogExists() { // a script must not take a mistyped key for an empty export
		return s.MissingLogError()
	}
	r, err := session.SelectedRange(s, log)
	if err != nil {
		return err
	}
	if s.String("format") == "jsonl" {
		s.Out = output.NewJSONPrinter(s.App.Writer)
	} else if s.Out, err = output.NewCSVPrinter(s.App.Writer, s.Now.Location()); err != nil {
		return err
	}
	return printEntries(s, r)
}

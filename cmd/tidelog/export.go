package main

import (
	"errors"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
)

func exportCommand() *cli.Command {
	return &cli.Command{
		Name:      "export",
		Category:  categoryData,
		Usage:     "Write a log's entries as JSON Lines or CSV",
		ArgsUsage: "KEY",
		Description: "JSON Lines go back through 'tidelog import' exactly. CSV is for spreadsheets:\n" +
			"a value that one would run as a formula gets an apostrophe in front.\n" + timeHelp,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "format", Value: "jsonl", Usage: "`FORMAT` is jsonl or csv",
				Action: func(_ *cli.Context, format string) error {
					if format != "jsonl" && format != "csv" {
						return errors.New("--format is jsonl or csv")
					}
					return nil
				}},
		}, spanFlags(), []cli.Flag{staleFlag()}, clientFlags()),
		Action: onLog(exportLog[uint64], exportLog[int64]),
	}
}

func exportLog[T client.Timestamp](s *session, log client.Log[T]) error {
	if !s.exists() { // a script must not take a mistyped key for an empty export
		return s.missing()
	}
	r, err := selected(s, log)
	if err != nil {
		return err
	}
	if s.String("format") == "jsonl" {
		s.out = newJSONPrinter(s.App.Writer)
	} else if s.out, err = newCSVPrinter(s.App.Writer, s.now.Location()); err != nil {
		return err
	}
	return printEntries(s, r)
}

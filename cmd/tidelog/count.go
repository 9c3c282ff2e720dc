package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
)

func countCommand() *cli.Command {
	return &cli.Command{
		Name:        "count",
		Category:    categoryData,
		Usage:       "Count the entries of a log, or those between two times",
		ArgsUsage:   "KEY",
		Description: timeHelp,
		Flags:       slices.Concat(spanFlags(), []cli.Flag{staleFlag()}, clientFlags()),
		Action:      onLog(showCount[uint64], showCount[int64]),
	}
}

func showCount[T client.Timestamp](s *session, log client.Log[T]) error {
	s.noteIfMissing()
	r, err := selected(s, log)
	if err != nil {
		return err
	}
	n, err := r.Count(s.ctx)
	if err != nil {
		return err
	}
	return s.out.report(countReport{n})
}

type countReport struct {
	Count int64 `json:"count"`
}

func (r countReport) writeText(p *textPrinter) error { return p.linef("%d", r.Count) }

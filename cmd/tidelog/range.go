package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
)

func rangeCommand() *cli.Command {
	return &cli.Command{
		Name:        "range",
		Category:    categoryData,
		Usage:       "Show the entries between two times, oldest first",
		ArgsUsage:   "KEY",
		Description: timeHelp,
		Flags: slices.Concat(spanFlags(), []cli.Flag{
			switchFlag("reverse", "show the newest first", "r"),
			limitFlag("stop after `N` entries", 0),
			staleFlag(),
		}, clientFlags()),
		Action: onLog(showRange[uint64], showRange[int64]),
	}
}

func showRange[T client.Timestamp](s *session, log client.Log[T]) error {
	r, err := selected(s, log)
	if err != nil {
		return err
	}
	if s.Bool("reverse") {
		r = r.Reverse()
	}
	if s.IsSet("limit") {
		r = r.Limit(s.Int("limit"))
	}
	return printEntries(s, r)
}

func printEntries[T client.Timestamp](s *session, r client.Range[T]) error {
	s.noteIfMissing()
	for entry, err := range r.Entries(s.ctx) {
		if err != nil {
			return err
		}
		if err := s.out.entry(stampOf(entry.Timestamp, s.info.Unit), entry.Value); err != nil {
			return err
		}
	}
	return nil
}

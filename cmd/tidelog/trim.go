package main

import (
	"math"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
)

func trimCommand() *cli.Command {
	return &cli.Command{
		Name:      "trim",
		Category:  categoryData,
		Usage:     "Delete a log's oldest entries by raising its cutoff",
		ArgsUsage: "KEY",
		Description: "The cutoff never comes down: entries that are added before it later are ignored.\n" +
			timeHelp,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "before", Usage: "raise the cutoff to `TIME`"},
			&cli.UintFlag{Name: "keep", DefaultText: "none", Usage: "keep the `N` newest entries, and those that tie with the oldest of them"},
			zoneFlag(),
			yesFlag(),
		}, clientFlags()),
		Before: func(c *cli.Context) error {
			if countSet(c, "before", "keep") != 1 {
				return usageErrorf("give either --before TIME or --keep N")
			}
			return nil
		},
		Action: onLog(trimLog[uint64], trimLog[int64]),
	}
}

func trimLog[T client.Timestamp](s *session, log client.Log[T]) error {
	if !s.exists() { // a cutoff would create it
		return s.missing()
	}
	if s.at == nil {
		keep := int(min(s.Uint("keep"), math.MaxInt))
		err := s.confirm("Trim %q from %s to %s, and ignore older ones from now on?",
			s.key, display.Plural(s.info.Size, "entry"), display.Count(min(s.info.Size, int64(keep))))
		if err != nil {
			return err
		}
		return remove(s, log, func(tx *client.Tx) { log.In(tx).Trim(keep) })
	}

	cutoff, err := boundOf[T](*s.at, s.info.Unit)
	if err != nil {
		return err
	}
	if s.asks() {
		n, err := log.All().Before(cutoff).Count(s.ctx)
		if err != nil {
			return err
		}
		when := stampOf(cutoff, s.info.Unit).in(s.now.Location())
		if client.ToTime(cutoff, s.info.Unit).After(s.now) {
			when += ", which is in the future,"
		}
		err = s.confirm("Delete %s of %s from %q, and ignore all before %s from now on?",
			display.Count(n), display.Plural(s.info.Size, "entry"), s.key, when)
		if err != nil {
			return err
		}
	}
	return remove(s, log, func(tx *client.Tx) { log.In(tx).TrimAt(cutoff) })
}

package data

import (
	"math"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func trimCommand() *cli.Command {
	return &cli.Command{
		Name:      "trim",
		Category:  flags.CategoryData,
		Usage:     "Delete a log's oldest entries by raising its cutoff",
		ArgsUsage: "KEY",
		Description: "The cutoff never comes down: entries that are added before it later are ignored.\n" +
			session.TimeHelp,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "before", Usage: "raise the cutoff to `TIME`"},
			&cli.UintFlag{Name: "keep", DefaultText: "none",
				Usage: "keep the `N` newest entries, and those that tie with the oldest of them"},
			flags.Zone(),
			flags.Yes(),
		}, connect.Flags()),
		Before: func(c *cli.Context) error {
			if flags.CountSet(c, "before", "keep") != 1 {
				return args.UsageErrorf("give either --before TIME or --keep N")
			}
			return nil
		},
		Action: session.OnLog(trimLog[uint64], trimLog[int64]),
	}
}

func trimLog[T client.Timestamp](s *session.Session, log client.Log[T]) error {
	if !s.LogExists() { // a cutoff would create it
		return s.MissingLogError()
	}
	if s.At == nil {
		keep := int(min(s.Uint("keep"), math.MaxInt))
		err := s.Confirm("Trim %q from %s to %s, and ignore older ones from now on?",
			s.Key, display.Plural(s.Info.Size, "entry"), display.Count(min(s.Info.Size, int64(keep))))
		if err != nil {
			return err
		}
		return removeAndReport(s, log, func(tx *client.Tx) { log.In(tx).Trim(keep) })
	}

	cutoff, err := session.BoundOf[T](*s.At, s.Info.Unit)
	if err != nil {
		return err
	}
	if s.Interactive() {
		n, err := log.All().Before(cutoff).Count(s.Ctx)
		if err != nil {
			return err
		}
		when := output.StampOf(cutoff, s.Info.Unit).In(s.Now.Location())
		if client.ToTime(cutoff, s.Info.Unit).After(s.Now) {
			when += ", which is in the future,"
		}
		err = s.Confirm("Delete %s of %s from %q, and ignore all before %s from now on?",
			display.Count(n), display.Plural(s.Info.Size, "entry"), s.Key, when)
		if err != nil {
			return err
		}
	}
	return removeAndReport(s, log, func(tx *client.Tx) { log.In(tx).TrimAt(cutoff) })
}

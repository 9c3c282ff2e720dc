package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

func alterCommand() *cli.Command {
	return &cli.Command{
		Name:        "alter",
		Category:    categoryData,
		Usage:       "Change a log's options",
		ArgsUsage:   "KEY",
		Description: "0 clears an option. --retain and --maxlen apply at once, and so may delete entries.",
		Flags:       slices.Concat(alterableFlags(), []cli.Flag{yesFlag()}, clientFlags()),
		Before: func(c *cli.Context) error {
			if countSet(c, "ttl", "retain", "maxlen", "maxahead") == 0 {
				return usageErrorf("give an option to change: --ttl, --retain, --maxlen or --maxahead")
			}
			return nil
		},
		Action: onLog(alterLog[uint64], alterLog[int64]),
	}
}

func alterableFlags() []cli.Flag {
	return []cli.Flag{
		periodFlag("ttl", "expire new entries this `DURATION` after they are added"),
		periodFlag("retain", "delete entries whose time is more than this `DURATION` ago"),
		&cli.Uint64Flag{Name: "maxlen", DefaultText: "none", Usage: "keep only the `N` newest entries"},
		periodFlag("maxahead", "refuse times that are more than this `DURATION` ahead of the clock"),
	}
}

func alteration(c *cli.Context) client.Alteration {
	change := client.Alteration{TTL: period(c, "ttl"), Retain: period(c, "retain"), MaxAhead: period(c, "maxahead")}
	if c.IsSet("maxlen") {
		change.MaxLen = new(c.Uint64("maxlen"))
	}
	return change
}

func alterLog[T client.Timestamp](s *session, log client.Log[T]) error {
	change := alteration(s.Context)
	if s.asks() {
		n, err := doomed(s, log, change)
		if err == nil && n > 0 {
			err = s.confirm("This deletes about %s of %s from %q. Go on?", display.Count(n), display.Plural(s.info.Size, "entry"), s.key)
		}
		if err != nil {
			return err
		}
	}
	if err := log.Alter(s.ctx, change); err != nil {
		return err
	}
	return showInfo(s)
}

// doomed estimates how many entries a change deletes.
func doomed[T client.Timestamp](s *session, log client.Log[T], change client.Alteration) (n int64, err error) {
	if retain := orZero(change.Retain); retain > 0 {
		cutoff, err := boundOf[T](timetext.Moment{Time: s.now.Add(-retain)}, s.info.Unit)
		if err != nil {
			return 0, err
		}
		if n, err = log.All().Before(cutoff).Count(s.ctx); err != nil {
			return 0, err
		}
	}
	if keep := orZero(change.MaxLen); keep > 0 && keep < uint64(s.info.Size) {
		n = max(n, s.info.Size-int64(keep))
	}
	return n, nil
}

package data

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

func alterCommand() *cli.Command {
	return &cli.Command{
		Name:        "alter",
		Category:    flags.CategoryData,
		Usage:       "Change a log's options",
		ArgsUsage:   "KEY",
		Description: "0 clears an option. --retain and --maxlen apply at once, and so may delete entries.",
		Flags:       slices.Concat(retentionFlags(), []cli.Flag{flags.Yes()}, connect.Flags()),
		Before:      requireRetentionFlag("give an option to change"),
		Action:      session.OnLog(alterLog[uint64], alterLog[int64]),
	}
}

func retentionFlags() []cli.Flag {
	return []cli.Flag{
		flags.Period("ttl", "expire new entries this `DURATION` after they are added"),
		flags.Period("retain", "delete entries whose time is more than this `DURATION` ago"),
		&cli.Uint64Flag{Name: "maxlen", DefaultText: "none", Usage: "keep only the `N` newest entries"},
		flags.Period("maxahead", "refuse times that are more than this `DURATION` ahead of the clock"),
	}
}

// requireRetentionFlag refuses a command line that has none of retentionFlags.
func requireRetentionFlag(complaint string) cli.BeforeFunc {
	return func(c *cli.Context) error {
		if flags.CountSet(c, "ttl", "retain", "maxlen", "maxahead") == 0 {
			return args.UsageErrorf("%s: --ttl, --retain, --maxlen or --maxahead", complaint)
		}
		return nil
	}
}

func alteration(c *cli.Context) client.Alteration {
	change := client.Alteration{
		TTL:      flags.PeriodValue(c, "ttl"),
		Retain:   flags.PeriodValue(c, "retain"),
		MaxAhead: flags.PeriodValue(c, "maxahead"),
	}
	if c.IsSet("maxlen") {
		change.MaxLen = new(c.Uint64("maxlen"))
	}
	return change
}

func alterLog[T client.Timestamp](s *session.Session, log client.Log[T]) error {
	change := alteration(s.Context)
	if s.Interactive() {
		n, err := estimateDeletions(s, log, change)
		if err == nil && n > 0 {
			err = s.Confirm("This deletes about %s of %s from %q. Go on?", display.Count(n), display.Plural(s.Info.Size, "entry"), s.Key)
		}
		if err != nil {
			return err
		}
	}
	if err := log.Alter(s.Ctx, change); err != nil {
		return err
	}
	return showInfo(s)
}

// estimateDeletions estimates how many entries a change deletes.
func estimateDeletions[T client.Timestamp](s *session.Session, log client.Log[T], change client.Alteration) (n int64, err error) {
	if retain := orZero(change.Retain); retain > 0 {
		cutoff, err := session.BoundOf[T](timetext.Moment{Time: s.Now.Add(-retain)}, s.Info.Unit)
		if err != nil {
			return 0, err
		}
		if n, err = log.All().Before(cutoff).Count(s.Ctx); err != nil {
			return 0, err
		}
	}
	if keep := orZero(change.MaxLen); keep > 0 && keep < uint64(s.Info.Size) {
		n = max(n, s.Info.Size-int64(keep))
	}
	return n, nil
}

func orZero[V any](pointer *V) (value V) {
	if pointer != nil {
		value = *pointer
	}
	return value
}

package main

import (
	"errors"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

func switchFlag(name, usage string, aliases ...string) cli.Flag {
	return &cli.BoolFlag{Name: name, Aliases: aliases, Usage: usage, DisableDefaultText: true}
}

func yesFlag() cli.Flag { return switchFlag("yes", "do not ask first", "y") }

func staleFlag() cli.Flag {
	return switchFlag("stale", "read without a quorum, and maybe miss recent writes")
}

func zoneFlag() cli.Flag {
	return &cli.StringFlag{Name: "tz", DefaultText: "UTC",
		Usage: "read and show times in `ZONE`: Europe/Paris, +05:30 or local"}
}

// limitFlag has no default if byDefault is 0.
func limitFlag(usage string, byDefault int) cli.Flag {
	flag := &cli.IntFlag{Name: "limit", Aliases: []string{"n"}, Usage: usage, Value: byDefault,
		Action: func(_ *cli.Context, n int) error {
			if n < 0 {
				return errors.New("--limit cannot be negative")
			}
			return nil
		}}
	if byDefault == 0 {
		flag.DefaultText = "all"
	}
	return flag
}

func unitFlag(usage, byDefault string) cli.Flag {
	return &cli.StringFlag{Name: "unit", Usage: usage, DefaultText: byDefault,
		Action: func(_ *cli.Context, unit string) error {
			if client.Unit(unit).Duration() == 0 {
				return errors.New("--unit is s, ms, us or ns")
			}
			return nil
		}}
}

// periodFlag is a duration flag that also takes days and weeks.
func periodFlag(name, usage string) cli.Flag {
	return &cli.StringFlag{Name: name, Usage: usage, Action: func(_ *cli.Context, text string) error {
		if _, err := timetext.ParseDuration(text); err != nil {
			return usageErrorf("--%s: %w", name, err)
		}
		return nil
	}}
}

// period returns the value of a periodFlag, or nil if it is not set.
func period(c *cli.Context, name string) *time.Duration {
	d, err := timetext.ParseDuration(c.String(name))
	if err != nil {
		return nil
	}
	return &d
}

// countSet returns how many of the flags were given.
func countSet(c *cli.Context, names ...string) int {
	n := 0
	for _, name := range names {
		if c.IsSet(name) && c.Value(name) != false {
			n++
		}
	}
	return n
}

// Package flags declares the flags and help headings that several commands share.
package flags

import (
	"errors"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// The headings of the help page, which lists them alphabetically.
const (
	CategoryData    = "Data"
	CategoryOperate = "Operating a cluster"
	CategoryServer  = "Running a server"
	CategoryTools   = "Tools"
)

// Switch is a flag without a value.
func Switch(name, usage string, aliases ...string) cli.Flag {
	return &cli.BoolFlag{Name: name, Aliases: aliases, Usage: usage, DisableDefaultText: true}
}

// Yes skips a confirmation.
func Yes() cli.Flag { return Switch("yes", "do not ask first", "y") }

// Stale allows a read without a quorum.
func Stale() cli.Flag {
	return Switch("stale", "read without a quorum, and maybe miss recent writes")
}

// Zone is --tz.
func Zone() cli.Flag {
	return &cli.StringFlag{Name: "tz", DefaultText: "UTC",
		Usage: "read and show times in `ZONE`: Europe/Paris, +05:30 or local"}
}

// Limit is --limit. It has no default if byDefault is 0.
func Limit(usage string, byDefault int) cli.Flag {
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

// Unit is --unit, the unit of a log's timestamps.
func Unit(usage, byDefault string) cli.Flag {
	return &cli.StringFlag{Name: "unit", Usage: usage, DefaultText: byDefault,
		Action: func(_ *cli.Context, unit string) error {
			if client.Unit(unit).Duration() == 0 {
				return errors.New("--unit is s, ms, us or ns")
			}
			return nil
		}}
}

// Period is a duration flag that also takes days and weeks.
func Period(name, usage string) cli.Flag {
	return &cli.StringFlag{Name: name, Usage: usage, Action: func(_ *cli.Context, text string) error {
		if _, err := timetext.ParseDuration(text); err != nil {
			return args.UsageErrorf("--%s: %w", name, err)
		}
		return nil
	}}
}

// PeriodValue returns the value of a Period flag, or nil if it is not set.
func PeriodValue(c *cli.Context, name string) *time.Duration {
	d, err := timetext.ParseDuration(c.String(name))
	if err != nil {
		return nil
	}
	return &d
}

// CountSet returns how many of the flags were given.
func CountSet(c *cli.Context, names ...string) int {
	n := 0
	for _, name := range names {
		if c.IsSet(name) && c.Value(name) != false {
			n++
		}
	}
	return n
}

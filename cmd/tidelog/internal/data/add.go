package data

import (
	"fmt"
	"io"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/output"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

func addCommand() *cli.Command {
	return &cli.Command{
		Name:        "add",
		Category:    flags.CategoryData,
		Usage:       "Add an entry to a log",
		ArgsUsage:   "KEY VALUE",
		Description: "A VALUE of - is read from standard input, byte for byte.\n" + session.TimeHelp,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "at", Usage: "the entry's `TIME`", DefaultText: "the cluster's clock"},
			flags.Period("ttl", "expire the entry after this `DURATION`; 0 is never, whatever the log's own TTL"),
			flags.Zone(),
		}, connect.Flags()),
		Action: session.OnLog(addEntry[uint64], addEntry[int64], "the VALUE"),
	}
}

func addEntry[T client.Timestamp](s *session.Session, log client.Log[T]) error {
	value, err := valueArgument(s)
	if err != nil {
		return err
	}
	if ttl := flags.PeriodValue(s.Context, "ttl"); ttl != nil && *ttl == 0 {
		log = log.WithoutExpiry()
	} else if ttl != nil {
		log = log.WithTTL(*ttl)
	}
	var result client.AddResult
	reason := "the log has an equal entry, or its cutoff is ahead of the clock"
	if s.At == nil {
		result, err = log.AddNow(s.Ctx, value)
	} else {
		var ts T
		if ts, err = exactTimestamp[T](s); err != nil {
			return err
		}
		reason = "the log has an equal entry"
		// A new log has no entry to equal, but a rule may give it a cutoff.
		if ts < T(s.Info.Cutoff.Uint64()) || s.Info.Duplicates || !s.LogExists() {
			reason = "the time is before the log's cutoff"
		}
		result, err = log.Add(s.Ctx, client.Entry[T]{Timestamp: ts, Value: value})
	}
	if err != nil {
		return err
	}
	return s.Out.Report(addReport{Tx: result.Tx, Added: result.Added, whyNot: reason})
}

func valueArgument(s *session.Session) ([]byte, error) {
	const maxValueBytes = 1 << 20
	if value := s.Args().Get(1); value != "-" {
		return []byte(value), nil
	}
	value, err := io.ReadAll(io.LimitReader(s.App.Reader, maxValueBytes+1))
	if len(value) > maxValueBytes {
		return nil, fmt.Errorf("the value is longer than the limit of %d MiB", maxValueBytes>>20)
	}
	return value, err
}

// exactTimestamp returns the time of --at, and refuses to drop digits that were typed.
func exactTimestamp[T client.Timestamp](s *session.Session) (T, error) {
	if s.At.Digits > 0 && !s.At.Fits(s.Info.Unit) {
		return 0, fmt.Errorf("%v is finer than the log's unit, %s", s.At, s.Info.Unit)
	}
	ts, err := timetext.Timestamp[T](*s.At, s.Info.Unit)
	switch {
	case err == nil:
		return ts, nil
	case s.At.Negative() && !s.Info.Signed:
		return 0, fmt.Errorf("%v is before 1970, which needs a log made with 'tidelog create --signed'", s.At)
	}
	return 0, fmt.Errorf("%v is beyond the timestamps that this log can hold", s.At)
}

type addReport struct {
	Tx     client.TxID `json:"t"`
	Added  int         `json:"added"`
	whyNot string
}

func (r addReport) WriteText(p *output.TextPrinter) error {
	if r.Added == 0 {
		return p.Linef("Nothing added: %s.", r.whyNot)
	}
	return p.Linef("Added, in transaction %d.", r.Tx)
}

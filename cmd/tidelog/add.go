package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

func addCommand() *cli.Command {
	return &cli.Command{
		Name:        "add",
		Category:    categoryData,
		Usage:       "Add an entry to a log",
		ArgsUsage:   "KEY VALUE",
		Description: "A VALUE of - is read from standard input, byte for byte.\n" + timeHelp,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "at", Usage: "the entry's `TIME`", DefaultText: "the cluster's clock"},
			periodFlag("ttl", "expire the entry after this `DURATION`; 0 is never, whatever the log's own TTL"),
			zoneFlag(),
		}, clientFlags()),
		Action: onLog(addEntry[uint64], addEntry[int64], "the VALUE"),
	}
}

func addEntry[T client.Timestamp](s *session, log client.Log[T]) error {
	value, err := valueArgument(s)
	if err != nil {
		return err
	}
	if ttl := period(s.Context, "ttl"); ttl != nil && *ttl == 0 {
		log = log.WithoutExpiry()
	} else if ttl != nil {
		log = log.WithTTL(*ttl)
	}
	var result client.AddResult
	reason := "the log has an equal entry, or its cutoff is ahead of the clock"
	if s.at == nil {
		result, err = log.AddNow(s.ctx, value)
	} else {
		var ts T
		if ts, err = exactTimestamp[T](s); err != nil {
			return err
		}
		reason = "the log has an equal entry"
		if ts < T(s.info.Cutoff.Uint64()) || s.info.Duplicates {
			reason = "the time is before the log's cutoff"
		}
		result, err = log.Add(s.ctx, client.Entry[T]{Timestamp: ts, Value: value})
	}
	if err != nil {
		return err
	}
	return s.out.report(addReport{Tx: result.Tx, Added: result.Added, whyNot: reason})
}

func valueArgument(s *session) ([]byte, error) {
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
func exactTimestamp[T client.Timestamp](s *session) (T, error) {
	if s.at.Digits > 0 && !s.at.Fits(s.info.Unit) {
		return 0, fmt.Errorf("%v is finer than the log's unit, %s", s.at, s.info.Unit)
	}
	ts, err := timetext.Timestamp[T](*s.at, s.info.Unit)
	switch {
	case err == nil:
		return ts, nil
	case s.at.Negative() && !s.info.Signed:
		return 0, fmt.Errorf("%v is before 1970, which needs a log made with 'tidelog create --signed'", s.at)
	}
	return 0, fmt.Errorf("%v is beyond the timestamps that this log can hold", s.at)
}

type addReport struct {
	Tx     client.TxID `json:"t"`
	Added  int         `json:"added"`
	whyNot string
}

func (r addReport) writeText(p *textPrinter) error {
	if r.Added == 0 {
		return p.linef("Nothing added: %s.", r.whyNot)
	}
	return p.linef("Added, in transaction %d.", r.Tx)
}

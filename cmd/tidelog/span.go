package main

import (
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

const timeHelp = "A TIME is '2026-01-31 09:00', 2026-01-31T09:00:00Z, 09:00 (today), 15m (ago), yesterday, or a raw timestamp."

func spanFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "since", Usage: "start at `TIME`"},
		&cli.StringFlag{Name: "until", Usage: "end just before `TIME`"},
		periodFlag("last", "cover this `DURATION` up to now, or up to --until"),
		zoneFlag(),
	}
}

// A span is a stretch of time from the command line. A nil end is open.
type span struct{ since, until *timetext.Moment }

// typedTime returns the time in a flag, or nil if it is not set. An empty one is
// refused: it comes from an unset shell variable, and would widen a delete.
func typedTime(c *cli.Context, name string, now time.Time) (*timetext.Moment, error) {
	if !c.IsSet(name) {
		return nil, nil
	}
	moment, err := timetext.Parse(c.String(name), now)
	if err != nil {
		return nil, usageErrorf("--%s: %w", name, err)
	}
	return &moment, nil
}

func parseSpan(c *cli.Context, now time.Time) (s span, err error) {
	if s.since, err = typedTime(c, "since", now); err != nil {
		return s, err
	}
	if s.until, err = typedTime(c, "until", now); err != nil {
		return s, err
	}
	if last := period(c, "last"); last != nil {
		if s.since != nil || s.until != nil && s.until.Raw {
			return s, usageErrorf("--last goes with neither --since nor a raw number in --until")
		}
		if s.until == nil {
			s.until = &timetext.Moment{Time: now}
		}
		s.since = &timetext.Moment{Time: s.until.Time.Add(-*last)}
	}
	if s.since != nil && s.until != nil && !s.since.Raw && !s.until.Raw && s.since.Time.After(s.until.Time) {
		return s, usageErrorf("--since (%v) is after --until (%v)", s.since, s.until)
	}
	return s, nil
}

// boundOf returns the first timestamp that is not before m, which is right for
// both ends of a half-open range.
func boundOf[T client.Timestamp](m timetext.Moment, unit client.Unit) (T, error) {
	if unsigned := ^T(0) > 0; unsigned && m.Negative() {
		return 0, nil
	}
	if !m.Fits(unit) {
		m.Time = m.Time.Add(unit.Duration())
	}
	ts, err := timetext.Timestamp[T](m, unit)
	if err != nil {
		return 0, fmt.Errorf("%v is beyond the timestamps that this log can hold", m)
	}
	return ts, nil
}

// selected returns the entries in the session's span.
func selected[T client.Timestamp](s *session, log client.Log[T]) (client.Range[T], error) {
	r := log.All()
	if s.span.since != nil {
		from, err := boundOf[T](*s.span.since, s.info.Unit)
		if err != nil {
			return r, err
		}
		r = r.Since(from)
	}
	if s.span.until != nil {
		to, err := boundOf[T](*s.span.until, s.info.Unit)
		if err != nil {
			return r, err
		}
		r = r.Before(to)
	}
	return r, nil
}

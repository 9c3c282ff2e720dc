package session

import (
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// TimeHelp goes on the help page of each command that takes a time.
const TimeHelp = "A TIME is '2026-01-31 09:00', 2026-01-31T09:00:00Z, 09:00 (today), 15m (ago), yesterday, or a raw timestamp."

// SpanFlags are the flags that set a session's Span.
func SpanFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "since", Usage: "start at `TIME`"},
		&cli.StringFlag{Name: "until", Usage: "end just before `TIME`"},
		flags.Period("last", "cover this `DURATION` up to now, or up to --until"),
		flags.Zone(),
	}
}

// A Span is a stretch of time from the command line. A nil end is open.
type Span struct{ Since, Until *timetext.Moment }

// parseTimeFlag returns the time in a flag, or nil if it is not set. An empty one is
// refused: it comes from an unset shell variable, and would widen a delete.
func parseTimeFlag(c *cli.Context, name string, now time.Time) (*timetext.Moment, error) {
	if !c.IsSet(name) {
		return nil, nil
	}
	moment, err := timetext.Parse(c.String(name), now)
	if err != nil {
		return nil, args.UsageErrorf("--%s: %w", name, err)
	}
	return &moment, nil
}

func parseSpan(c *cli.Context, now time.Time) (s Span, err error) {
	if s.Since, err = parseTimeFlag(c, "since", now); err != nil {
		return s, err
	}
	if s.Until, err = parseTimeFlag(c, "until", now); err != nil {
		return s, err
	}
	if last := flags.PeriodValue(c, "last"); last != nil {
		if s.Since != nil || s.Until != nil && s.Until.Raw {
			return s, args.UsageErrorf("--last goes with neither --since nor a raw number in --until")
		}
		if s.Until == nil {
			s.Until = &timetext.Moment{Time: now}
		}
		s.Since = &timetext.Moment{Time: s.Until.Time.Add(-*last)}
	}
	if s.Since != nil && s.Until != nil && !s.Since.Raw && !s.Until.Raw && s.Since.Time.After(s.Until.Time) {
		return s, args.UsageErrorf("--since (%v) is after --until (%v)", s.Since, s.Until)
	}
	return s, nil
}

// BoundOf returns the first timestamp that is not before m, which is right for
// both ends of a half-open range.
func BoundOf[T client.Timestamp](m timetext.Moment, unit client.Unit) (T, error) {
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

// SelectedRange returns the entries in the session's span.
func SelectedRange[T client.Timestamp](s *Session, log client.Log[T]) (client.Range[T], error) {
	r := log.All()
	if s.Span.Since != nil {
		from, err := BoundOf[T](*s.Span.Since, s.Info.Unit)
		if err != nil {
			return r, err
		}
		r = r.Since(from)
	}
	if s.Span.Until != nil {
		to, err := BoundOf[T](*s.Span.Until, s.Info.Unit)
		if err != nil {
			return r, err
		}
		r = r.Before(to)
	}
	return r, nil
}

// HistoryBound takes a raw number for that of a transaction. Nil is an open end.
func HistoryBound(m *timetext.Moment) (client.Bound, error) {
	switch {
	case m == nil:
		return client.Bound{}, nil
	case !m.Raw:
		return client.AtTime(m.Time), nil
	}
	t, err := timetext.Timestamp[uint64](*m, "")
	if err != nil {
		return client.Bound{}, args.UsageErrorf("%v is not the number of a transaction", m)
	}
	return client.AtTx(client.TxID(t)), nil
}

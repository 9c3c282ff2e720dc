// Package timetext reads times as people type them and as programs log them.
//
// It goes in two steps. A [Layout] scans text into a [Reading], which holds only
// what was written. A [Resolver] then supplies the zone and the year, and gives
// a [Moment], which becomes a timestamp once the log's unit is known.
package timetext

import (
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/tidelogdb/tidelog/client"
)

// A Moment is an instant, or else a raw number that is a timestamp in any unit.
type Moment struct {
	Time   time.Time
	Digits int // How many decimals of a second were written.

	Raw       bool
	negative  bool
	magnitude uint64
}

// Negative reports whether only a signed log can hold m.
func (m Moment) Negative() bool {
	if m.Raw {
		return m.negative
	}
	return m.Time.Unix() < 0
}

// Unit returns the unit that m was written in. For a raw number that is the
// one which makes it a recent time, if there is one.
func (m Moment) Unit() (unit client.Unit, ok bool) {
	digits := m.Digits
	ok = true
	if m.Raw {
		digits, ok = recentEpochDigits(m.magnitude)
		ok = ok && !m.negative
	}
	return []client.Unit{client.Seconds, client.Milliseconds, client.Microseconds, client.Nanoseconds}[(min(digits, 9)+2)/3], ok
}

// Fits reports whether a log in this unit holds m without rounding.
func (m Moment) Fits(unit client.Unit) bool {
	return m.Raw || time.Duration(m.Time.Nanosecond())%unit.Duration() == 0
}

func (m Moment) String() string {
	switch {
	case !m.Raw:
		return m.Time.Format(time.RFC3339Nano)
	case m.negative:
		return "-" + strconv.FormatUint(m.magnitude, 10)
	}
	return strconv.FormatUint(m.magnitude, 10)
}

// Timestamp returns m in a log's unit, rounded down. It fails with
// client.ErrOutOfRange if T cannot hold it.
func Timestamp[T client.Timestamp](m Moment, unit client.Unit) (T, error) {
	if !m.Raw {
		return client.FromTime[T](m.Time, unit)
	}
	ts := T(m.magnitude)
	if m.negative {
		ts = -ts
	}
	if ts < 0 != m.negative {
		return 0, fmt.Errorf("%w: %v", client.ErrOutOfRange, m)
	}
	return ts, nil
}

// rawMoment accepts the integers from -2^63 to 2^64-1.
func rawMoment(digits string, negative bool) (Moment, bool) {
	magnitude, err := strconv.ParseUint(digits, 10, 64)
	if err != nil || negative && magnitude > -math.MinInt64 {
		return Moment{}, false
	}
	return Moment{Raw: true, negative: negative && magnitude > 0, magnitude: magnitude}, true
}

// Format shows a timestamp in RFC 3339, with all the digits of its unit.
// Timestamps may as well be sequence numbers, so one that falls in 1970, on the
// day before, or outside the years 1 to 9999, is shown as the number that it is.
// Either way [Parse] reads it back.
func Format[T client.Timestamp](ts T, unit client.Unit, zone *time.Location) string {
	const secondsPerDay = 24 * 60 * 60
	t := client.ToTime(ts, unit).In(zone)
	if _, offset := t.Zone(); offset%60 != 0 {
		t = t.UTC() // RFC 3339 has no seconds in an offset, as local mean times need.
	}
	if seconds := t.Unix(); -secondsPerDay <= seconds && seconds < 365*secondsPerDay || t.Year() < 1 || t.Year() > 9999 {
		return fmt.Sprint(ts)
	}
	switch unit {
	case client.Seconds:
		return t.Format(time.RFC3339)
	case client.Microseconds:
		return t.Format("2006-01-02T15:04:05.000000Z07:00")
	case client.Nanoseconds:
		return t.Format("2006-01-02T15:04:05.000000000Z07:00")
	}
	return t.Format("2006-01-02T15:04:05.000Z07:00")
}

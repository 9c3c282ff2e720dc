package timetext

import (
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"
)

// Parse reads a time as it is typed on a command line: a raw number, a date with
// or without a clock, a clock of today, "now", "today", "yesterday", or a
// duration, which is in the past unless it starts with a plus. The zone is now's.
// Digits is 0 for a time that follows from now, whatever its decimals.
func Parse(text string, now time.Time) (Moment, error) {
	text = strings.TrimSpace(text)
	if r, ok := Raw.Read(text); ok {
		return r.number, nil
	}
	if t, ok := relative(strings.ToLower(text), now); ok {
		return Moment{Time: t}, nil
	}
	dated := text
	if IsClock(text) {
		dated = now.Format("2006-01-02 ") + text
	}
	poll := NewPoll(nil)
	if !poll.AddField(dated) {
		return Moment{}, fmt.Errorf("%q is not a time: write it like '2026-01-31 09:00', "+
			"2026-01-31T09:00:00Z, 15m (ago), or as a timestamp", text)
	}
	layout, err := poll.Winner()
	if err != nil {
		return Moment{}, fmt.Errorf("the order of day and month in %q is ambiguous: write it like 2026-01-31", text)
	}
	r, _ := layout.Read(dated)
	m, err := (&Resolver{Zone: now.Location()}).Resolve(r)
	if err != nil {
		return Moment{}, fmt.Errorf("%q: %w", text, err)
	}
	return m, nil
}

func relative(text string, now time.Time) (time.Time, bool) {
	year, month, day := now.Date()
	switch text {
	case "now":
		return now, true
	case "today":
		return time.Date(year, month, day, 0, 0, 0, 0, now.Location()), true
	case "yesterday":
		return time.Date(year, month, day-1, 0, 0, 0, 0, now.Location()), true
	}
	if ahead, ok := strings.CutPrefix(text, "+"); ok {
		d, err := ParseDuration(ahead)
		return now.Add(d), err == nil
	}
	d, err := ParseDuration(strings.TrimPrefix(strings.TrimSuffix(text, " ago"), "-"))
	return now.Add(-d), err == nil
}

const day = 24 * time.Hour

var (
	durationTerm  = regexp.MustCompile(`^(\d+(?:\.\d+)?)(ns|us|µs|ms|s|m|h|d|w) ?`)
	hoursInPeriod = map[string]time.Duration{"d": 24, "w": 7 * 24}
)

// ParseDuration is time.ParseDuration with days (d) and weeks (w), and no sign.
func ParseDuration(text string) (time.Duration, error) {
	if text == "0" {
		return 0, nil
	}
	var sum time.Duration
	rest := text
	for {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil {
			return 0, fmt.Errorf("%q is not a duration: write it like 500ms, 90s, 15m, 1h30m or 7d", text)
		}
		unit := term[2]
		factor := time.Duration(1)
		if hours, ok := hoursInPeriod[unit]; ok {
			unit = "h"
			factor = hours
		}
		d, err := time.ParseDuration(term[1] + unit)
		if err != nil || d > (math.MaxInt64-sum)/factor {
			return 0, fmt.Errorf("%q is longer than 292 years", text)
		}
		sum += d * factor
		rest = rest[len(term[0]):]
		if rest == "" {
			return sum, nil
		}
	}
}

// FormatDuration writes d as [ParseDuration] reads it, without parts that are zero.
func FormatDuration(d time.Duration) string {
	var b strings.Builder
	for _, part := range []struct {
		size time.Duration
		unit string
	}{{day, "d"}, {time.Hour, "h"}, {time.Minute, "m"}} {
		if d >= part.size {
			fmt.Fprintf(&b, "%d%s", d/part.size, part.unit)
			d %= part.size
		}
	}
	if d > 0 || b.Len() == 0 {
		b.WriteString(d.String())
	}
	return b.String()
}

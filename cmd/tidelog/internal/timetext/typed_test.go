package timetext

import (
	"math"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"pgregory.net/rapid"

	"github.com/tidelogdb/tidelog/client"
)

func zone(t testing.TB, name string) *time.Location {
	t.Helper()
	z, err := LoadZone(name)
	if err != nil {
		t.Fatal(err)
	}
	return z
}

func inUTC(m Moment) string {
	m.Time = m.Time.UTC()
	return m.String()
}

func TestTimesAreReadAsPeopleTypeThem(t *testing.T) {
	now := time.Date(2026, 1, 31, 12, 0, 0, 0, zone(t, "Europe/Paris"))
	for text, want := range map[string]string{
		"2026-01-31 09:00":               "2026-01-31T08:00:00Z",
		"2026-07-31 09:00":               "2026-07-31T07:00:00Z",
		"2026-01-31":                     "2026-01-30T23:00:00Z",
		"2026-01-31T09:00:00.123456789Z": "2026-01-31T09:00:00.123456789Z",
		"2026-01-31T09:00:00-05:30":      "2026-01-31T14:30:00Z",
		"Jan 31, 2026 12:30 AM":          "2026-01-30T23:30:00Z",
		"31/01/2026":                     "2026-01-30T23:00:00Z",
		" 9:05 ":                         "2026-01-31T08:05:00Z",
		"now":                            "2026-01-31T11:00:00Z",
		"Yesterday":                      "2026-01-29T23:00:00Z",
		"15m":                            "2026-01-31T10:45:00Z",
		"-1d12h":                         "2026-01-29T23:00:00Z",
		"1w ago":                         "2026-01-24T11:00:00Z",
		"+1.5h":                          "2026-01-31T12:30:00Z",
		"0":                              "0",
		"18446744073709551615":           "18446744073709551615",
		"-9223372036854775808":           "-9223372036854775808",
	} {
		if m, err := Parse(text, now); err != nil || inUTC(m) != want {
			t.Errorf("%q: got %s, %v; want %s", text, inUTC(m), err, want)
		}
	}
	for text, want := range map[string]string{
		"":                                "not a time",
		"2026-02-30":                      "not a time",
		"18446744073709551616":            "not a time",
		"-9223372036854775809":            "not a time",
		"01/02/2026":                      "ambiguous",
		"Jan 31 09:00":                    "no year",
		"2026-03-29 02:30":                "skipped that time",
		"2026-01-31 09:00 EST":            "--tz",
		"2026-01-31T09:00:00.1234567891Z": "finer than a nanosecond",
	} {
		if m, err := Parse(text, now); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want an error with %q", text, m, err, want)
		}
	}
}

func TestEveryTimestampIsShownSoThatItCanBeTypedBack(t *testing.T) {
	zones := []*time.Location{time.UTC, zone(t, "Europe/Paris"), zone(t, "Asia/Kathmandu"), zone(t, "Africa/Monrovia"),
		zone(t, "Pacific/Kiritimati"), zone(t, "Europe/Amsterdam"), zone(t, "-03:30")}
	rapid.Check(t, func(t *rapid.T) {
		unit := rapid.SampledFrom([]client.Unit{"s", "ms", "us", "ns"}).Draw(t, "unit")
		z := rapid.SampledFrom(zones).Draw(t, "zone")
		typeBack(t, rapid.Uint64().Draw(t, "unsigned"), unit, z)
		typeBack(t, rapid.Int64().Draw(t, "signed"), unit, z)
		typeBack(t, rapid.Int64Range(-4e9, 4e9).Draw(t, "recent")*int64(time.Second/unit.Duration()), unit, z)
	})
	// Each of these was an offset that no place has today.
	for name, year := range map[string]int{"Asia/Singapore": 1935, "Pacific/Kiritimati": 1975, "Pacific/Niue": 1960} {
		typeBack(t, time.Date(year, 6, 1, 0, 0, 0, 0, time.UTC).Unix(), client.Seconds, zone(t, name))
	}
}

func typeBack[T client.Timestamp](t rapid.TB, ts T, unit client.Unit, z *time.Location) {
	text := Format(ts, unit, z)
	m, err := Parse(text, time.Now())
	if err != nil {
		t.Fatalf("%d %s: %v", ts, unit, err)
	}
	if got, err := Timestamp[T](m, unit); err != nil || got != ts {
		t.Fatalf("%d %s is shown as %s, and read as %d, %v", ts, unit, text, got, err)
	}
}

func TestDurationsRoundTripAndDoNotOverflow(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := time.Duration(rapid.Int64Range(0, math.MaxInt64).Draw(t, "duration"))
		if got, err := ParseDuration(FormatDuration(d)); err != nil || got != d {
			t.Fatalf("%v is shown as %s, and read as %v, %v", d, FormatDuration(d), got, err)
		}
	})
	for _, bad := range []string{"", "5", "-1h", "1y", "15251w", "106751d24h"} {
		if d, err := ParseDuration(bad); err == nil {
			t.Errorf("%q is read as %v", bad, d)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"2026-01-31T09:00:00.5+01:00", "9:00 pm", "1.5d ago", "-12", "Sat, 31 Jan 2026 09:00:00 GMT", "1.7e9"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		m, err := Parse(text, time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC))
		if err != nil {
			return
		}
		// The standard library is the judge of what it can read too.
		if want, err := time.Parse(time.RFC3339Nano, text); err == nil && !want.Equal(m.Time) {
			t.Errorf("%q is read as %v, not %v", text, m, want)
		}
	})
}

package timetext

import (
	"strings"
	"testing"
	"time"
)

func TestKnownFormsAreFoundAtTheStartOfALine(t *testing.T) {
	for line, want := range map[string]string{
		"2026-01-31T09:00:00.25+01:00 up":   "2026-01-31T08:00:00.25Z",
		"2026-01-31 09:00:00,123 INFO":      "2026-01-31T09:00:00.123Z",
		"2026-01-31 09:00:00,1234 INFO":     "2026-01-31T09:00:00.1234Z",
		"2026-01-31 09:00:00,21.5,ok":       "2026-01-31T09:00:00Z",
		"2026-01-31 09:00:00 -12 degrees":   "2026-01-31T09:00:00Z",
		"2026-01-31 09:00:00 PM: suspend":   "2026-01-31T09:00:00Z",
		"2026-01-31 09:00:00 PM up":         "2026-01-31T21:00:00Z",
		"2026-01-31 9:00:00 p.m. up":        "2026-01-31T21:00:00Z",
		"31/01/2026 12:00:00 a. m. up":      "2026-01-31T00:00:00Z",
		"2026-01-31 09:00:00 pmd up":        "2026-01-31T09:00:00Z",
		"2026-01-31-09.00.00.675872 R02":    "2026-01-31T09:00:00.675872Z",
		"20260131T090000Z up":               "2026-01-31T09:00:00Z",
		"31/Jan/2026:09:00:00 -0700] GET":   "2026-01-31T16:00:00Z",
		"Sat Jan 31 09:00:00 2026] [error]": "2026-01-31T09:00:00Z",
		"Jan  3 09:00:00 host cron":         "2020-01-03T09:00:00Z",
		"0131 09:00:00.000001 1 main.go":    "2020-01-31T09:00:00.000001Z",
	} {
		poll := NewPoll(nil)
		if poll.AddPrefix(line) == 0 {
			t.Errorf("%q has no time", line)
			continue
		}
		layout, err := poll.Winner()
		if err != nil {
			t.Errorf("%q: %v", line, err)
			continue
		}
		reading, _ := layout.Scan(line)
		if m, err := (&Resolver{Zone: time.UTC, Year: 2020}).Resolve(reading); err != nil || inUTC(m) != want {
			t.Errorf("%q: got %v, %v; want %s", line, m, err, want)
		}
	}
}

// readAll reads times in the order of a file.
func readAll(t *testing.T, pattern string, resolver Resolver, texts ...string) string {
	t.Helper()
	layout, err := NewLayout(pattern)
	if err != nil {
		t.Fatal(err)
	}
	var moments []string
	for _, text := range texts {
		reading, ok := layout.Read(text)
		m, err := resolver.Resolve(reading)
		if !ok || err != nil {
			t.Fatalf("%q as %s: matched is %v, %v", text, pattern, ok, err)
		}
		moments = append(moments, inUTC(m))
	}
	return strings.Join(moments, " ")
}

func TestGivenLayoutsAreObeyed(t *testing.T) {
	for _, test := range []struct{ pattern, text, want string }{
		{"%m/%d/%Y %I:%M %p", "01/02/2026 12:05 AM", "2026-01-02T00:05:00Z"},
		{"%d/%m/%y %T", "01/02/69", "1969-02-01T00:00:00Z"},
		{"%F %H:%M:%S.%f%z", "2026-01-02 03:04:05.06+0100", "2026-01-02T02:04:05.06Z"},
		{"02.01.2006 15:04:05.000", "01.02.2026 03:04:05.678", "2026-02-01T03:04:05.678Z"},
		{"unix", "-1.25", "1969-12-31T23:59:58.75Z"},
		{"unix-ms", "5", "1970-01-01T00:00:00.005Z"},
		{"unix-ns", "1769850000123456789", "2026-01-31T09:00:00.123456789Z"},
		{"unix-ms", "1.76985E+12", "2026-01-31T09:00:00Z"},
		{"excel", "46053.375", "2026-01-31T09:00:00Z"},
		{"raw", "12.0", "12"},
	} {
		if got := readAll(t, test.pattern, Resolver{Zone: time.UTC}, test.text); got != test.want {
			t.Errorf("%q as %s: got %s, want %s", test.text, test.pattern, got, test.want)
		}
	}
	for _, bad := range []string{"", "%H:%M", "%Y-%m-%d %Q", "%m%d%", "yyyy-MM-dd"} {
		if _, err := NewLayout(bad); err == nil {
			t.Errorf("%q is taken for a layout", bad)
		}
	}
}

func TestTheOrderOfLinesTellsWhenAYearTurnsOrAClockIsSetBack(t *testing.T) {
	got := readAll(t, "syslog", Resolver{Zone: time.UTC, Year: 2025}, "Dec 31 23:59:58", "Jan  1 00:00:00", "Dec 31 23:59:59", "Jan  1 00:00:01")
	if want := "2025-12-31T23:59:58Z 2026-01-01T00:00:00Z 2025-12-31T23:59:59Z 2026-01-01T00:00:01Z"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	got = readAll(t, "rfc3339", Resolver{Zone: zone(t, "Europe/Paris")}, "2026-10-25 02:10", "2026-10-25 02:50", "2026-10-25 02:10", "2026-10-25 02:50")
	if want := "2026-10-25T00:10:00Z 2026-10-25T00:50:00Z 2026-10-25T01:10:00Z 2026-10-25T01:50:00Z"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestZoneAbbreviationNeedsAPlaceThatFitsIt(t *testing.T) {
	layout, err := NewLayout("rfc3339")
	if err != nil {
		t.Fatal(err)
	}
	for _, test := range []struct{ name, place, want string }{
		{"CET", "Europe/Paris", "2026-01-31T08:00:00Z"},
		{"WITA", "Asia/Makassar", "2026-01-31T01:00:00Z"},
		{"SGT", "Asia/Singapore", "2026-01-31T01:00:00Z"},
		{"BRT", "-03:00", "2026-01-31T12:00:00Z"},
	} {
		text := "2026-01-31 09:00:00 " + test.name
		if got := readAll(t, "rfc3339", Resolver{Zone: zone(t, test.place)}, text); got != test.want {
			t.Errorf("%q in %s: got %s, want %s", text, test.place, got, test.want)
		}
		reading, _ := layout.Scan(text)
		if m, err := (&Resolver{Zone: time.UTC}).Resolve(reading); err == nil {
			t.Errorf("%q without a place was read as %v", text, m)
		}
	}
}

func TestOneDayPastTheTwelfthSettlesTheOrder(t *testing.T) {
	poll := NewPoll(nil)
	poll.AddField("01/02/2026")
	if _, err := poll.Winner(); err == nil || !strings.Contains(err.Error(), "--time-format '%d/%m/%Y %T'   for February 1, 2026") {
		t.Errorf("an ambiguous date gave %v", err)
	}
	poll.AddField("01/13/2026")
	if layout, err := poll.Winner(); err != nil || layout.String() != "%m/%d/%Y %T" {
		t.Errorf("got %v, %v", layout, err)
	}
}

func FuzzLayout(f *testing.F) {
	f.Add("%d/%b/%Y:%T", "31/Jan/2026:09:00:00 +0100]")
	f.Add("Mon Jan _2 3:04:05.999 PM MST 2006", "Sat Jan 31 9:00:00.5 PM CET 2026")
	f.Add("unix", "1.5e99")
	f.Add("excel", "46053.375")
	paris := zone(f, "Europe/Paris")
	f.Fuzz(func(t *testing.T, pattern, text string) {
		layout, err := NewLayout(pattern)
		if err != nil {
			return
		}
		reading, n := layout.Scan(text)
		if n < 0 || n > len(text) {
			t.Fatalf("%q took %d bytes of %q", pattern, n, text)
		}
		if _, err := (&Resolver{Zone: paris, Year: 2024}).Resolve(reading); n > 0 && err == nil && !reading.Valid() {
			t.Errorf("%q as %q is no time, and was resolved", text, pattern)
		}
	})
}

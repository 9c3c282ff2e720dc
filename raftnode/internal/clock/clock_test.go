package clock

import (
	"fmt"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

// slack is far more than a test takes, and far less than its clocks differ.
const slack = 30 * time.Second

func TestClockFollowsTheVotersMedian(t *testing.T) {
	const year = 365 * 24 * time.Hour
	const unknown = time.Duration(1)
	hours := func(count ...time.Duration) []time.Duration {
		for i := range count {
			count[i] *= time.Hour
		}
		return count
	}
	for name, c := range map[string]struct {
		// How far off each voter is, this node first, and the replicated clock.
		voters       []time.Duration
		agreed, want time.Duration
	}{
		"alone":                     {[]time.Duration{year}, 0, year},
		"this node ahead":           {[]time.Duration{year, 0, 0}, 0, 0},
		"this node behind":          {[]time.Duration{-year, 0, 0}, 0, 0},
		"another ahead":             {[]time.Duration{0, year, 0}, 0, 0},
		"all differ":                {hours(3, 1, 2), 0, 2 * time.Hour},
		"two of five wrong":         {hours(9, 9, 0, 0, 0), 0, 0},
		"two ahead, two unknown":    {[]time.Duration{year, year, 0, unknown, unknown}, -time.Hour, 0},
		"two behind, two unknown":   {[]time.Duration{-year, -year, 0, unknown, unknown}, -time.Hour, 0},
		"two ahead, one unknown":    {[]time.Duration{year, year, 0, 0, unknown}, -time.Hour, 0},
		"a tie, one ahead":          {[]time.Duration{year, 0, unknown}, -time.Hour, 0},
		"a tie, one behind":         {[]time.Duration{-year, 0, unknown}, -time.Hour, 0},
		"a tie, both a little off":  {[]time.Duration{year, -time.Minute, unknown}, 0, -time.Minute},
		"a tie of four":             {hours(5, 5, 0, 0), -time.Hour, 0},
		"too few clocks are known":  {[]time.Duration{0, unknown, unknown}, 0, unknown},
		"too few of four are known": {[]time.Duration{0, 0, unknown, unknown}, 0, unknown},
	} {
		start := time.Now()
		ids := []string{"self"}
		clock := New(func() time.Time { return time.Now().Add(c.voters[0]) })
		clock.start = clock.start.Add(-startupWait)
		clock.Sample("non-voter", start.Add(year), start)
		for i, off := range c.voters[1:] {
			ids = append(ids, fmt.Sprint(i))
			if off != unknown {
				clock.Sample(fmt.Sprint(i), time.Now().Add(off), time.Now())
			}
		}
		now, known := clock.Now("self", ids, func() storage.Instant { return storage.Instant(start.Add(c.agreed).UnixMilli()) })
		if got := time.UnixMilli(int64(now)).Sub(start); known != (c.want != unknown) || known && (got-c.want).Abs() > slack {
			t.Errorf("%s: the time is off by %v (known: %v), want %v", name, got, known, c.want)
		}
	}
}

func TestClockThatIsUncertainWaitsForTheMissingVoter(t *testing.T) {
	clock := New(func() time.Time { return time.Now().Add(-time.Hour) })
	voters := []string{"self", "a", "b"}
	longAgo := func() storage.Instant { return 0 }
	clock.Sample("a", time.Now(), time.Now())
	if now, known := clock.Now("self", voters, longAgo); known {
		t.Errorf("two clocks an hour apart gave the time %v", time.UnixMilli(int64(now)))
	}
	clock.Sample("b", time.Now(), time.Now())
	if now, known := clock.Now("self", voters, longAgo); !known || time.Since(time.UnixMilli(int64(now))) > slack {
		t.Errorf("three clocks gave the time %v (known: %v)", time.UnixMilli(int64(now)), known)
	}
}

func TestSlowAnswerDoesNotSpoilAGoodSample(t *testing.T) {
	clock := New(time.Now)
	clock.Sample("a", time.Now(), time.Now())
	clock.Sample("a", time.Now(), time.Now().Add(-time.Hour))
	if shown, _ := clock.Of("a"); time.Until(shown) > time.Minute {
		t.Errorf("the clock is taken to be %v ahead", time.Until(shown))
	}
}

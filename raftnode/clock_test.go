package raftnode

import (
	"fmt"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

func TestClockFollowsTheVotersMedian(t *testing.T) {
	const year, unknown = 365 * 24 * time.Hour, time.Duration(1)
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
		clock := newClock(func() time.Time { return time.Now().Add(c.voters[0]) })
		clock.start = clock.start.Add(-doubtPatience)
		clock.sample("non-voter", start.Add(year), start)
		for i, off := range c.voters[1:] {
			ids = append(ids, fmt.Sprint(i))
			if off != unknown {
				clock.sample(fmt.Sprint(i), time.Now().Add(off), time.Now())
			}
		}
		now, known := clock.now("self", ids, func() storage.Instant { return storage.Instant(start.Add(c.agreed).UnixMilli()) })
		if got := time.UnixMilli(int64(now)).Sub(start); known != (c.want != unknown) || known && (got-c.want).Abs() > patience {
			t.Errorf("%s: the time is off by %v (known: %v), want %v", name, got, known, c.want)
		}
	}
}

func TestClockInDoubtWaitsForTheMissingVoter(t *testing.T) {
	clock := newClock(func() time.Time { return time.Now().Add(-time.Hour) })
	voters := []string{"self", "a", "b"}
	longAgo := func() storage.Instant { return 0 }
	clock.sample("a", time.Now(), time.Now())
	if now, known := clock.now("self", voters, longAgo); known {
		t.Errorf("two clocks an hour apart gave the time %v", time.UnixMilli(int64(now)))
	}
	clock.sample("b", time.Now(), time.Now())
	if now, known := clock.now("self", voters, longAgo); !known || time.Since(time.UnixMilli(int64(now))) > patience {
		t.Errorf("three clocks gave the time %v (known: %v)", time.UnixMilli(int64(now)), known)
	}
}

func TestSlowAnswerDoesNotSpoilAGoodSample(t *testing.T) {
	clock := newClock(time.Now)
	clock.sample("a", time.Now(), time.Now())
	clock.sample("a", time.Now(), time.Now().Add(-time.Hour))
	if shown, _ := clock.of("a"); time.Until(shown) > time.Minute {
		t.Errorf("the clock is taken to be %v ahead", time.Until(shown))
	}
}

func TestLeadersWrongClockDoesNotMoveTheClusters(t *testing.T) {
	for _, off := range []time.Duration{24 * time.Hour, -24 * time.Hour} {
		t.Run(off.String(), func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 3)
			leader := c.restart(1, func(config *Config) { config.Now = func() time.Time { return time.Now().Add(off) } })
			c.elect(leader)
			c.write(leader, insert(1, 0))
			present, _ := leader.now()
			_, stamped, err := leader.Machine().Position()
			must(t, err)
			for _, instant := range []storage.Instant{present, stamped} {
				if got := time.Until(time.UnixMilli(int64(instant))); got.Abs() > time.Hour {
					t.Errorf("the cluster's time is off by %v", got)
				}
			}
		})
	}
}

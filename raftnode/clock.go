package raftnode

import (
	"slices"
	"sync"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

const (
	// clockTolerance is how far a leader's own clock may be from the median and
	// still be used as it is.
	clockTolerance = 50 * time.Millisecond
	// goodRoundTrip makes a sample good to within half of it.
	goodRoundTrip = 100 * time.Millisecond
	// sampleLife is how long a sample outweighs later ones that took longer.
	sampleLife = 10 * time.Second
	// A node that has just started waits up to doubtPatience for the clocks that it has
	// not heard, if they could move the median by more than maxDoubt.
	maxDoubt      = 500 * time.Millisecond
	doubtPatience = 10 * time.Second
)

// clock tells the time that most voters agree on. It keeps each one's clock as an
// offset from the monotonic clock, which a jump of this node's wall clock leaves
// alone, and which stays good while that voter is down.
type clock struct {
	wall  func() time.Time
	start time.Time

	mu      sync.Mutex
	samples map[string]clockSample
}

type clockSample struct {
	atStart   time.Time // what the other clock showed at clock.start
	taken     time.Time
	roundTrip time.Duration
}

func newClock(wall func() time.Time) *clock {
	return &clock{wall: wall, start: time.Now(), samples: map[string]clockSample{}}
}

// sample records what a node's clock showed, in answer to a poll.
func (c *clock) sample(id string, shown, sent time.Time) {
	now := time.Now()
	roundTrip := now.Sub(sent)
	c.mu.Lock()
	defer c.mu.Unlock()
	if old := c.samples[id]; roundTrip <= max(goodRoundTrip, old.roundTrip) || now.Sub(old.taken) > sampleLife {
		c.samples[id] = clockSample{shown.Add(c.start.Sub(now) + roundTrip/2), now, roundTrip}
	}
}

// of returns what a node's clock shows now.
func (c *clock) of(id string) (time.Time, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, sampled := c.samples[id]
	return s.atStart.Add(time.Since(c.start)), sampled
}

// now returns the voters' time, once enough of their clocks are known. floor
// gives the replicated clock.
func (c *clock) now(self string, voters []string, floor func() storage.Instant) (storage.Instant, bool) {
	own := c.wall().UnixMilli()
	times := make([]int64, 0, 8)
	for _, id := range voters {
		if id == self {
			times = append(times, own)
		} else if t, sampled := c.of(id); sampled {
			times = append(times, t.UnixMilli())
		}
	}
	quorum := majority(len(voters))
	if len(times) < quorum {
		return 0, false
	}
	slices.Sort(times)
	// Any of these may be the median of all voters, whatever the unknown clocks show.
	middle := times[len(times)-quorum : quorum]
	tolerance := clockTolerance.Milliseconds()
	if middle[len(middle)-1]-middle[0] > tolerance {
		// The earliest is the safest, since a jump forward cannot be undone, unless it is
		// behind what was agreed before, and by more than the next is ahead of that.
		for agreed := int64(floor()); len(middle) > 1 && agreed-middle[0] > max(tolerance, middle[1]-agreed); {
			middle = middle[1:]
		}
	}
	if doubt := middle[len(middle)-1] - middle[0]; doubt > maxDoubt.Milliseconds() && len(times) < len(voters) && time.Since(c.start) < doubtPatience {
		return 0, false
	}
	if own < middle[0]-tolerance || own > middle[0]+tolerance {
		own = middle[0]
	}
	return storage.Instant(max(own, 0)), true
}

// now returns the time to stamp an entry with.
func (n *Node) now() (storage.Instant, bool) {
	return n.clock.now(n.roster.id, voters(n.servers()), func() storage.Instant {
		_, clock, _ := n.Machine().Position() // a failed store stamps nothing that counts
		return clock
	})
}

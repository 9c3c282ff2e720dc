// Package clock tells the time that most voters agree on.
package clock

import (
	"slices"
	"sync"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

const (
	// tolerance is how far a leader's own clock may be from the median and still be
	// used as it is.
	tolerance = 50 * time.Millisecond
	// goodRoundTrip makes a sample good to within half of it.
	goodRoundTrip = 100 * time.Millisecond
	// sampleLife is how long a sample outweighs later ones that took longer.
	sampleLife = 10 * time.Second
	// A node that has just started waits up to startupWait for the clocks that it has
	// not heard, if they could move the median by more than maxUncertainty.
	maxUncertainty = 500 * time.Millisecond
	startupWait    = 10 * time.Second
)

// Clock keeps each voter's clock as an offset from the monotonic clock, which a jump
// of this node's wall clock leaves alone, and which stays good while that voter is down.
type Clock struct {
	wall  func() time.Time
	start time.Time
	guard *jumpGuard

	mu      sync.Mutex
	samples map[string]sample
}

type sample struct {
	atStart   time.Time // what the other clock showed at Clock.start
	taken     time.Time
	roundTrip time.Duration
}

// New returns a clock that knows only this node's wall clock.
func New(wall func() time.Time) *Clock {
	return &Clock{wall: wall, start: time.Now(), samples: map[string]sample{}, guard: newJumpGuard()}
}

// Sample records what a node's clock showed, in answer to a request that was sent then.
func (c *Clock) Sample(id string, shown, sent time.Time) {
	now := time.Now()
	roundTrip := now.Sub(sent)
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.samples[id]
	if roundTrip <= max(goodRoundTrip, old.roundTrip) || now.Sub(old.taken) > sampleLife {
		c.samples[id] = sample{shown.Add(c.start.Sub(now) + roundTrip/2), now, roundTrip}
	}
}

// Of returns what another node's clock shows now.
func (c *Clock) Of(id string) (time.Time, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, sampled := c.samples[id]
	return s.atStart.Add(time.Since(c.start)), sampled
}

// Now returns the voters' time, once enough of their clocks are known. replicated
// gives the replicated clock.
func (c *Clock) Now(self string, voters []string, replicated func() storage.Instant) (storage.Instant, bool) {
	own := c.wall().UnixMilli()
	if len(voters) == 1 && voters[0] == self {
		return storage.Instant(max(c.guard.limit(own, replicated), 0)), true
	}
	times := make([]int64, 0, 8)
	for _, id := range voters {
		if id == self {
			times = append(times, own)
		} else if t, sampled := c.Of(id); sampled {
			times = append(times, t.UnixMilli())
		}
	}
	quorum := len(voters)/2 + 1
	if len(times) < quorum {
		return 0, false
	}
	slices.Sort(times)
	// Any of these may be the median of all voters, whatever the unknown clocks show.
	medians := times[len(times)-quorum : quorum]
	toleranceMillis := tolerance.Milliseconds()
	if medians[len(medians)-1]-medians[0] > toleranceMillis {
		// The earliest is the safest, since a jump forward cannot be undone, unless it is
		// behind what was agreed before, and by more than the next is ahead of that.
		agreed := int64(replicated())
		for len(medians) > 1 && agreed-medians[0] > max(toleranceMillis, medians[1]-agreed) {
			medians = medians[1:]
		}
	}
	uncertain := medians[len(medians)-1]-medians[0] > maxUncertainty.Milliseconds()
	if uncertain && len(times) < len(voters) && time.Since(c.start) < startupWait {
		return 0, false
	}
	if own < medians[0]-toleranceMillis || own > medians[0]+toleranceMillis {
		own = medians[0]
	}
	c.guard.trust(own)
	return storage.Instant(max(own, 0)), true
}

// Holding reports whether the latest Now did not follow a jump of a sole voter's clock.
func (c *Clock) Holding() bool { return c.guard.holding.Load() }

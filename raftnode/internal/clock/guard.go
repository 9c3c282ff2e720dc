package clock

import (
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tidelogdb/tidelog/storage"
)

// maxJump is how far a sole voter's clock may jump forward and still be followed.
const maxJump = time.Minute

// jumpGuard stands in for the other voters' clocks where there are none. A jump forward would
// expire data for good, so the guard goes by the time that has passed instead, until the wall
// clock agrees with that again. It cannot know how long a node was down, and so trusts the
// clock that a node starts with.
type jumpGuard struct {
	start time.Time
	// slept returns how long the machine has been suspended, which the monotonic clock leaves out.
	slept   func() time.Duration
	holding atomic.Bool

	mu sync.Mutex
	// atStart is what the trusted clock showed at start, in milliseconds, if that is known.
	atStart int64
	known   bool
	// sleep is what slept returned, so long after start.
	sleep, sleepRead time.Duration
}

func newJumpGuard() *jumpGuard {
	return &jumpGuard{start: time.Now(), slept: timeSuspended, sleep: timeSuspended()}
}

// elapsed returns the milliseconds since start. Unless it must be exact, it may spare a system
// call, and miss a suspension for a second.
func (g *jumpGuard) elapsed(exact bool) int64 {
	awake := time.Since(g.start)
	if exact || awake-g.sleepRead > time.Second {
		g.sleep = g.slept()
		g.sleepRead = awake
	}
	return (awake + g.sleep).Milliseconds()
}

// trust takes a time that other voters vouch for.
func (g *jumpGuard) trust(now int64) {
	g.holding.Store(false)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.atStart = now - g.elapsed(false)
	g.known = true
}

// limit returns the wall clock's time, unless that has jumped forward.
func (g *jumpGuard) limit(wall int64, replicated func() storage.Instant) int64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	tolerance := maxJump.Milliseconds()
	elapsed := g.elapsed(false)
	if wall > g.atStart+elapsed+tolerance {
		elapsed = g.elapsed(true)
	}
	expected := g.atStart + elapsed
	// A clock that was behind what was agreed before had yet to be set, and is no measure.
	jumped := g.known && wall > expected+tolerance && expected >= int64(replicated())-tolerance
	g.holding.Store(jumped)
	if jumped {
		return expected
	}
	// A clock that falls back is followed, but its return is no jump.
	if !g.known || wall > expected {
		g.atStart = wall - elapsed
	}
	g.known = true
	return wall
}

func timeSuspended() time.Duration {
	var up, awake unix.Timespec
	if unix.ClockGettime(uptimeClock, &up) != nil || unix.ClockGettime(awakeClock, &awake) != nil {
		return 0
	}
	return time.Duration(up.Nano() - awake.Nano())
}

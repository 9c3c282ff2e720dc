package membership

import (
	"sync"
	"time"
)

// lagTracker tells how far a replica is behind the others, in time. It follows one
// index that another member had applied until this replica has too, and then the next.
type lagTracker struct {
	mu         sync.Mutex
	target     uint64
	targetSeen time.Time
	reached    time.Time // targetSeen of the last target that was reached
}

// observe takes the index that another member had applied at some time, and this replica's.
func (l *lagTracker) observe(theirs, applied uint64, seen time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if applied >= l.target {
		l.reached = l.targetSeen
		l.target = theirs
		l.targetSeen = seen
	}
}

// currentAsOf returns when another member was last seen with no more than a replica has applied.
func (l *lagTracker) currentAsOf(applied uint64) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	if applied >= l.target {
		return l.targetSeen
	}
	return l.reached
}

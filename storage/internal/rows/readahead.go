package rows

import (
	"slices"
	"sync"
	"sync/atomic"
)

const (
	// A merge that has opened minAheadLeaves is taken to be a long one.
	minAheadLeaves = 4
	maxAheadLeaves = 32
)

// readAhead has a second goroutine load the leaves that a long merge will soon
// need into their cache. It starts at the far end of a batch of leaves and the
// merge at the near end, so they share the work however fast either is.
type readAhead struct {
	opened, due int
	log         LogID
	batch       []*Node
	busy, stop  atomic.Bool
	loader      sync.WaitGroup
}

// beforeOpen is called for each page that a cursor is about to open.
func (a *readAhead) beforeOpen(c *cursor, q *Query) {
	a.opened++
	if a.opened < max(a.due, minAheadLeaves) || a.busy.Load() {
		return
	}
	siblings := c.stack[c.depth-1]
	a.batch = a.batch[:0]
	// No more than has been read so far, in case the caller stops soon.
	for i := range min(len(siblings), a.opened, maxAheadLeaves) {
		if q.Reverse {
			i = len(siblings) - 1 - i
		}
		if q.VisibilityOf(&siblings[i].Summary, c.within) != Hidden {
			a.batch = append(a.batch, &siblings[i])
		}
	}
	a.due = a.opened + len(a.batch)
	if len(a.batch) > 1 {
		a.busy.Store(true)
		a.log = q.Log
		a.loader.Go(a.load)
	}
}

func (a *readAhead) load() {
	defer a.busy.Store(false)
	for _, n := range slices.Backward(a.batch) {
		if a.stop.Load() {
			return
		}
		if _, _, err := n.Load(a.log, WithValues); err != nil {
			return // the merge gets the same error, if it gets that far
		}
	}
}

// end waits for the goroutine, so that no read outlasts the merge.
func (a *readAhead) end() {
	if a.opened >= minAheadLeaves {
		a.stop.Store(true)
		a.loader.Wait()
		a.stop.Store(false)
		clear(a.batch[:cap(a.batch)])
	}
	a.opened = 0
	a.due = 0
}

package healing

import (
	"sync/atomic"

	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
)

// Suspicion takes damage that was met in the snapshot, while that was being sent. The node may be the
// last that is sound, and its store may not share the file. So a Scrubber looks at once and at full
// speed, and decides what to do.
type Suspicion struct {
	// stop is called instead in a node that does not heal.
	stop   func(error)
	raised broadcast.Bell
	open   atomic.Bool
}

// NewSuspicion returns one for a node that heals, or else stops.
func NewSuspicion(heals bool, stop func(error)) *Suspicion {
	s := &Suspicion{raised: broadcast.NewBell()}
	if !heals {
		s.stop = stop
	}
	return s
}

// Raise does not wait.
func (s *Suspicion) Raise(damage error) {
	if s.stop != nil {
		s.stop(damage)
		return
	}
	s.open.Store(true)
	s.raised.Ring()
}

func (s *Suspicion) clear() { s.open.Store(false) }

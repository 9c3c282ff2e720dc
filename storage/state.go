package storage

import (
	"sync"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
)

// sealedLayer is a layer that waits for its flush.
type sealedLayer struct {
	*layer
	// checkpoint, if set, receives the version that the flush installs.
	checkpoint *Checkpoint
	// sealHistory makes the flush end the history's last file.
	sealHistory bool
}

// state is the whole store at one moment. It is immutable.
type state struct {
	head    *layer
	sealed  []*sealedLayer // the oldest first
	version *fileset.Version
}

// states publishes one state after another.
type states struct {
	current atomic.Pointer[state]
	mu      sync.Mutex
	changed chan struct{} // see watch
}

func newStates() *states { return &states{changed: make(chan struct{})} }

func (s *states) load() *state { return s.current.Load() }

// swap publishes an edited copy of the state.
func (s *states) swap(edit func(*state)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.current.Load()
	next := *old
	edit(&next)
	s.current.Store(&next)
	if next.version != old.version || len(next.sealed) != len(old.sealed) {
		s.notifyLocked()
	}
}

func (s *states) setVersion(v *fileset.Version) { s.swap(func(st *state) { st.version = v }) }

func (s *states) notifyLocked() {
	close(s.changed)
	s.changed = make(chan struct{})
}

// notify wakes the watchers, after a change outside the state to what they wait for.
func (s *states) notify() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.notifyLocked()
}

// watch returns the state, and a channel that is closed by the next seal, flush,
// compaction or notify.
func (s *states) watch() (*state, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current.Load(), s.changed
}

// pin returns the state with a reference to its version, unless the store has failed or is closed.
func (s *states) pin(h *health) (*state, error) {
	for {
		if err := h.err(); err != nil {
			return nil, err
		}
		if st := s.current.Load(); st.version.TryPin() {
			return st, nil
		}
	}
}

package storage

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/memtable"
)

// layer is what the writer has done since the last seal, and where that left the
// table of logs.
type layer struct {
	manifest.Position
	logs  *logTable
	table memtable.Table
	tail  history.Tail

	epoch      uint64
	dirty      []string // keys whose records changed; some may repeat
	dirtyBytes int64
}

// fork returns a copy. Only one of the two may be written from then on.
func (l *layer) fork() *layer {
	c := *l
	c.logs = l.logs.Copy()
	c.table = l.table.Freeze()
	return &c
}

func (l *layer) bytes() int64 { return l.table.Bytes() + l.tail.Bytes() + l.dirtyBytes }

// changedRecords returns the records of the dirty keys, in key order.
func (l *layer) changedRecords() []keyedRecord {
	keys := slices.Clone(l.dirty)
	slices.Sort(keys)
	changed := make([]keyedRecord, 0, len(keys))
	for _, key := range slices.Compact(keys) {
		changed = append(changed, keyedRecord{key, lookup(l.logs, key)})
	}
	return changed
}

// sealedLayer is a layer that waits for its flush.
type sealedLayer struct {
	*layer
	// checkpoint, if set, receives the version that the flush installs.
	checkpoint *Checkpoint
	// rewriteLogs makes the flush rewrite the table of logs whole.
	rewriteLogs bool
}

// state is the whole store at one moment. It is immutable.
type state struct {
	head    *layer
	sealed  []*sealedLayer // the oldest first
	version *version
	// flushed goes with the version, and is kept apart from it so that a long
	// compaction, which pins one, keeps no old copy of every record alive.
	flushed flushedLogs
}

// swap publishes an edited copy of the state.
func (s *Store) swap(edit func(*state)) {
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	old := s.state.Load()
	next := *old
	edit(&next)
	s.state.Store(&next)
	if next.version != old.version || len(next.sealed) != len(old.sealed) {
		s.notifyLocked()
	}
}

func (s *Store) notifyLocked() {
	close(s.stateChanged)
	s.stateChanged = make(chan struct{})
}

// notify wakes the watchers, after a change outside the state to what they wait for.
func (s *Store) notify() {
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	s.notifyLocked()
}

// watch returns the state, and a channel that is closed by the next seal, flush,
// compaction or notify.
func (s *Store) watch() (*state, <-chan struct{}) {
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	return s.state.Load(), s.stateChanged
}

// pin returns the state with a reference to its version, or nil after Close.
func (s *Store) pin() *state {
	for !s.closed.Load() {
		if st := s.state.Load(); st.version.tryRef() {
			return st
		}
	}
	return nil
}

// startLayer gives the writer an empty layer, and returns its first copy for readers.
func (s *Store) startLayer(at manifest.Position, logs *logTable) *layer {
	s.epoch++
	s.startedAt = at
	s.working = &layer{
		Position: at,
		logs:     logs.Copy(),
		epoch:    s.epoch,
		table:    memtable.New(s.config.MemtableBytes, s.config.LateEntries),
	}
	return s.freeze()
}

// freeze returns a copy of the working layer that no later write changes.
func (s *Store) freeze() *layer {
	s.edit++
	return s.working.fork()
}

// seal queues the working layer for a flush. The caller is the writer.
func (s *Store) seal(sealed sealedLayer) {
	sealed.layer = s.working
	sealed.tail.CloseBlock()
	head := s.startLayer(sealed.Position, sealed.logs)
	s.swap(func(st *state) {
		st.head = head
		st.sealed = append(st.sealed[:len(st.sealed):len(st.sealed)], &sealed)
	})
}

// unflushed reports whether the working layer differs from what is sealed.
func (s *Store) unflushed() bool {
	return s.working.Position != s.startedAt || len(s.working.dirty) > 0
}

package storage

import (
	"iter"
	"slices"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/internal/hashtrie"
	"github.com/tidelogdb/tidelog/storage/internal/table"
)

// View is the store at one moment. It is safe for concurrent use, and keeps its
// files on disk until it is closed. Values read through it stay valid for ever,
// and must not be changed.
type View struct {
	health *health
	state
	// lastRead, in a batch's view, is what the directory said last. A write asks several times.
	lastRead *atomic.Pointer[logState]
}

// View returns the latest published state. It must be closed, once.
func (s *Store) View() (*View, error) {
	st, err := s.states.pin(s.health)
	if err != nil {
		return nil, err
	}
	return &View{health: s.health, state: *st}, nil
}

// Close releases the view's files. All reads of the view must have ended.
func (v *View) Close() { v.version.Release() }

// Err returns the error by which the store failed, if it has. Keys, and the methods of a
// Log that return no error, read the directory on disk. If that is damaged they answer
// as for a missing key, so a caller that must not act on that asks Err first. All other
// reads return this error themselves.
func (v *View) Err() error { return v.health.failedWith() }

// LastTx returns the number of the latest transaction, or 0.
func (v *View) LastTx() TxID { return TxID(v.head.T) }

// Clock returns the latest time given to Batch.Advance.
func (v *View) Clock() Instant { return Instant(v.head.Clock) }

// layers yields the layers in memory, the newest first.
func (v *View) layers(yield func(*layer) bool) {
	if !yield(v.head) {
		return
	}
	for _, sealed := range slices.Backward(v.sealed) {
		if !yield(sealed.layer) {
			return
		}
	}
}

// Keys yields the keys from the given one on, in byte order. Damage ends it early; see Err.
func (v *View) Keys(from string) iter.Seq[string] {
	return func(yield func(string) bool) {
		var cursors []table.Cursor
		for l := range v.layers {
			if l.names != nil {
				cursors = append(cursors, &nameCursor{iter: l.names.Iter(), from: from})
			}
		}
		flushed, err := v.version.Directory.Names(from)
		if v.health.fail(err) != nil {
			return
		}
		names := table.Merge(append(cursors, flushed))
		for names.Next() {
			if len(names.Value()) > 0 && !yield(string(names.Key())) {
				return
			}
		}
		_ = v.health.fail(names.Err())
	}
}

// Log returns the log at a key. A missing one reads as empty.
func (v *View) Log(key string) Log {
	l := Log{view: v, key: hashtrie.NewKey(key), log: missing, err: v.Err()}
	if l.err != nil {
		return l
	}
	for layer := range v.layers {
		if log := layer.logs.Get(l.key); log != nil {
			l.log = log
			return l
		}
	}
	l.log, l.err = v.readDirectory(key)
	return l
}

// readDirectory returns a state that belongs to no layer.
func (v *View) readDirectory(key string) (*logState, error) {
	if v.lastRead != nil {
		if last := v.lastRead.Load(); last != nil && last.key == key {
			return last, nil
		}
	}
	log := &logState{key: key}
	var err error
	if log.overrides, err = v.version.Directory.Record(key, log.decode); err != nil {
		return missing, v.health.fail(err)
	}
	if v.lastRead != nil {
		v.lastRead.Store(log)
	}
	return log, nil
}

package storage

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/hashtrie"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/memtable"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// writer owns the working layer. Whoever holds mu is the writer.
type writer struct {
	config *Config
	health *health
	// batchHealth is the same as health, unless Config.WritesOutlastFailure.
	batchHealth *health
	states      *states
	// flushOldest is the flusher's, for when no background work is running.
	flushOldest func() (bool, error)
	background  atomic.Bool
	stalls      atomic.Int64
	// stalledSince is set from the first wait for room until there is some, through any ErrStalled.
	stalledSince atomic.Pointer[time.Time]

	mu           sync.Mutex
	working      *layer
	edit         hashtrie.Edit
	epoch        uint64 // of the working layer
	checkedEpoch uint64 // see sealIfIdle
}

func (w *writer) newLayer(at manifest.Position, tombstones rows.Tombstones) *layer {
	w.epoch++
	w.edit++
	return &layer{
		Position: at, start: at, epoch: w.epoch, tombstones: tombstones,
		table: memtable.New(w.config.MemtableBytes, w.config.LateEntries),
	}
}

// startLayer gives the writer an empty layer, and returns its first copy for readers.
func (w *writer) startLayer(at manifest.Position, tombstones rows.Tombstones) *layer {
	w.working = w.newLayer(at, tombstones)
	return w.freeze()
}

// freeze returns a copy of the working layer that no later write changes.
func (w *writer) freeze() *layer {
	w.edit++
	frozen := *w.working
	return &frozen
}

// publish shows new views the working layer.
func (w *writer) publish() {
	head := w.freeze()
	w.states.swap(func(st *state) { st.head = head })
}

// revert undoes all that was not published.
func (w *writer) revert() {
	w.edit++
	*w.working = *w.states.load().head
}

// seal queues the working layer for a flush.
func (w *writer) seal(sealed sealedLayer) {
	sealed.layer = w.working
	sealed.tail.CloseBlock()
	head := w.startLayer(sealed.Position, sealed.tombstones)
	w.states.swap(func(st *state) {
		st.head = head
		st.sealed = append(slices.Clip(st.sealed), &sealed)
	})
}

// makeRoom seals a full layer. It waits if too many are sealed.
func (w *writer) makeRoom() error {
	err := w.sealIfFull()
	if err == nil {
		w.stalledSince.Store(nil)
	}
	return err
}

func (w *writer) sealIfFull() error {
	if err := w.batchHealth.err(); err != nil || w.working.bytes() < w.config.MemtableBytes {
		return err
	}
	var timeout <-chan time.Time
	for {
		st, stateChanged := w.states.watch()
		switch {
		case len(st.sealed) < w.config.SealedMemtables:
			w.seal(sealedLayer{})
			return nil
		case !w.background.Load():
			if _, err := w.flushOldest(); err != nil {
				return err
			}
			continue
		case timeout == nil:
			w.stalls.Add(1)
			w.stalledSince.CompareAndSwap(nil, new(time.Now()))
			timeout = time.After(w.config.StallTimeout)
		}
		select {
		case <-stateChanged:
		case <-w.health.failed:
			return w.health.failure
		case <-timeout:
			return ErrStalled
		}
	}
}

// sealForFlush seals whatever there is to flush, and returns the epoch that follows it.
func (w *writer) sealForFlush(sealHistory bool) (uint64, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	err := w.health.err()
	if err == nil && (w.working.changed() || sealHistory) {
		w.seal(sealedLayer{sealHistory: sealHistory})
	}
	return w.epoch, err
}

// sealIfIdle gets deletes and the clock flushed, since compaction sees only flushed state.
// A store that flushed since the last call needs no help. It reports whether it sealed.
func (w *writer) sealIfIdle() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	seals := w.epoch == w.checkedEpoch && w.working.changed() && len(w.states.load().sealed) == 0
	if seals {
		w.seal(sealedLayer{})
	}
	w.checkedEpoch = w.epoch
	return seals
}

package storage

import (
	"cmp"
	"iter"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/internal/compaction"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// flusher writes the sealed layers to files, in order.
type flusher struct {
	config    *Config
	health    *health
	states    *states
	files     *fileset.Set
	compactor *compaction.Compactor

	mu      sync.Mutex
	flushes atomic.Int64
}

// flushBefore flushes the layers that were sealed before an epoch began.
func (f *flusher) flushBefore(epoch uint64) error {
	for {
		if sealed := f.states.load().sealed; len(sealed) == 0 || sealed[0].epoch >= epoch {
			return nil
		}
		if _, err := f.flushOldest(); err != nil {
			return err
		}
	}
}

// flushOldest flushes one sealed layer, and reports whether there was one.
func (f *flusher) flushOldest() (bool, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	st, err := f.states.pin(f.health)
	if err != nil {
		return false, err
	}
	defer st.version.Release()
	if len(st.sealed) == 0 {
		return false, nil
	}
	return true, f.health.failIfFatal(f.flushLayer(st.sealed[0], st.version))
}

func (f *flusher) flushLayer(l *sealedLayer, base *fileset.Version) error {
	change := f.files.NewChange()
	defer change.Release()
	changes := changesOf(l.layer, base)
	segments, err := f.writeRows(change, l.layer, changes.withRows)
	if err != nil {
		return err
	}
	directoryFiles, err := changes.writeDirectory(f.compactor, change)
	if err != nil {
		return err
	}
	history := historyFlush{flusher: f, change: change, base: base, layer: l}
	if err := history.write(); err != nil {
		return err
	}
	edit := func(next *fileset.Version) {
		if len(segments) > 0 {
			arrival := manifest.Arrival{FirstT: l.start.T + 1, LastT: l.T, FirstClock: cmp.Or(l.start.Clock, l.Clock), LastClock: l.Clock}
			next.Runs = append(next.Runs, manifest.Run{ID: next.NewRunID(), Arrival: arrival, Segments: segments})
		}
		if next.OldDirectory() {
			next.DirectoryFiles = nil
		}
		next.DirectoryFiles = append(next.DirectoryFiles, directoryFiles...)
		next.HistoryFiles = history.apply(next.HistoryFiles)
		next.Position = l.Position
		next.Tombstones = l.tombstones
		if changes.removes {
			next.Removals++
		}
	}
	return change.InstallAs(edit, func(v *fileset.Version) {
		f.flushes.Add(1)
		f.states.swap(func(st *state) {
			st.version = v
			st.sealed = slices.Clone(st.sealed[1:])
		})
		if l.checkpoint != nil && v.TryPin() {
			l.checkpoint.deliver(v, nil)
		}
	})
}

// writeRows writes the rows that nothing hides, as one run.
func (f *flusher) writeRows(change *fileset.Change, l *layer, logs []*logState) ([]manifest.Segment, error) {
	out := f.compactor.NewWriter(change, press.Quick, l.T)
	var scan scanner
	for log := range prefetched(logs, func(log *logState) byte { return log.rows.Touch() }) {
		live := rows.Everything.From(rows.Place{TS: log.cutoffAt(Instant(l.Clock))})
		scan.sources = log.rows.AppendSources(scan.sources[:0])
		scan.Reset(scan.sources, rows.Query{Horizon: rows.NewHorizon(log.id, live, l.Clock, l.tombstones), KeepAntis: true})
		for row := scan.Next(); row != nil; row = scan.Next() {
			if err := out.Add(log.id, row, !log.options.Duplicates); err != nil {
				return nil, err
			}
		}
	}
	return out.Finish()
}

// prefetched yields logs after touch has read from them, a few at a time. They lie all over
// memory, and in a tight loop the processor waits for many of them at once.
func prefetched(logs []*logState, touch func(*logState) byte) iter.Seq[*logState] {
	return func(yield func(*logState) bool) {
		for few := range slices.Chunk(logs, 32) {
			var sum byte
			for _, log := range few {
				sum += touch(log)
			}
			runtime.KeepAlive(sum)
			for _, log := range few {
				if !yield(log) {
					return
				}
			}
		}
	}
}

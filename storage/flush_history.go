package storage

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
)

// historyFlush appends a layer's records to the history files.
type historyFlush struct {
	*flusher
	change *fileset.Change
	base   *fileset.Version
	layer  *sealedLayer

	// continued says that written starts with a successor of the file that was growing.
	continued bool
	written   []manifest.HistoryFile

	// The file that is being written, if any.
	out      *fileset.Output
	appender *history.Appender
}

func (h *historyFlush) write() error {
	l := h.layer
	// A snapshot links files, so it can take only those that will not change.
	seal := l.sealHistory || l.checkpoint != nil
	if h.base.Growing() != nil && (seal || len(l.tail.Blocks()) > 0) {
		if err := h.continueLast(); err != nil {
			return err
		}
	}
	window := h.config.HistoryWindow.Milliseconds()
	for _, block := range l.tail.Blocks() {
		if block.End() <= l.OldestT {
			continue
		}
		if a := h.appender; a != nil {
			full := a.Out.Size() >= h.config.HistoryFileBytes
			otherWindow := a.FirstInstant/window != block.FirstInstant/window
			// A file that is partly discarded must stop growing, or it would never be deleted.
			partlyDiscarded := a.First < l.OldestT
			if full || otherWindow || partlyDiscarded {
				if err := h.finish(true); err != nil {
					return err
				}
			}
		}
		if h.appender == nil {
			var err error
			if h.out, err = h.change.Create(manifest.HistoryKind); err != nil {
				return err
			}
			h.appender = history.Create(h.out.Writer, block.Span, window)
		}
		h.appender.Add(block)
	}
	return h.finish(seal)
}

func (h *historyFlush) continueLast() (err error) {
	last := h.base.History[len(h.base.History)-1]
	if last.End() <= h.layer.OldestT {
		return nil
	}
	h.continued = true
	if h.base.Growing().Version < history.Format.Version {
		repacked, err := h.compactor.RepackHistory(h.change, last, h.health.err)
		h.written = append(h.written, repacked)
		return err
	}
	if h.out, err = h.base.Continue(); err == nil {
		h.appender, err = last.Continue(h.out.Writer)
	}
	return err
}

func (h *historyFlush) finish(seal bool) error {
	if h.appender == nil {
		return nil
	}
	written, err := h.change.FinishHistory(h.out, h.appender, seal)
	h.written = append(h.written, written)
	h.appender = nil
	return err
}

// apply returns the list of files after the flush, without those that are wholly discarded.
func (h *historyFlush) apply(files []manifest.HistoryFile) []manifest.HistoryFile {
	if h.continued {
		files = files[:len(files)-1]
	}
	files = slices.DeleteFunc(files, func(f manifest.HistoryFile) bool { return f.Span.End() <= h.layer.OldestT })
	return append(files, h.written...)
}

package storage

import (
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
)

// historyWriter builds the history of the next version.
type historyWriter struct {
	listed []manifest.HistoryFile
	files  []*history.File

	// The file that is being written, if any.
	file     *file
	appender *history.Appender
}

// writeHistory appends a layer's records to the files of base, and leaves out the
// files that are wholly discarded.
func (c *change) writeHistory(base *version, l *sealedLayer) (*historyWriter, error) {
	w := new(historyWriter)
	config := &c.store.config
	for i, f := range base.History {
		if f.Span.End() > l.OldestT {
			w.listed = append(w.listed, f)
			w.files = append(w.files, base.history[i])
		}
	}
	// A snapshot links files, so it can take only those that will not change.
	seal := l.checkpoint != nil
	last := len(w.listed) - 1
	if last >= 0 && !w.listed[last].Sealed && (seal || len(l.tail.Blocks()) > 0) {
		if err := w.reopen(base.files[w.listed[last].Number]); err != nil {
			return nil, err
		}
	}
	window := config.HistoryWindow.Milliseconds()
	for _, block := range l.tail.Blocks() {
		if block.End() <= l.OldestT {
			continue
		}
		if a := w.appender; a != nil {
			full := a.Out.Size() >= config.HistoryFileBytes
			otherWindow := a.FirstInstant/window != block.FirstInstant/window
			// A file that is partly discarded must stop growing, or it would never be deleted.
			partlyDiscarded := a.First < l.OldestT
			if full || otherWindow || partlyDiscarded {
				if err := w.finish(true); err != nil {
					return nil, err
				}
			}
		}
		if w.appender == nil {
			f, out, err := c.create(manifest.HistoryKind)
			if err != nil {
				return nil, err
			}
			w.file = f
			w.appender = history.Create(out, block.Span, window)
		}
		w.appender.Add(block)
	}
	return w, w.finish(seal)
}

// reopen continues the last file. It truncates whatever a crash or a failed flush
// left past the size in the manifest.
func (w *historyWriter) reopen(f *file) (err error) {
	last := len(w.listed) - 1
	listed := w.listed[last]
	if err := f.handle.Truncate(listed.Bytes); err != nil {
		return err
	}
	out := blockfile.NewWriter(f.handle, listed.Bytes, listed.Checksum)
	w.appender, err = w.files[last].Continue(out)
	w.file = f
	w.listed = w.listed[:last]
	w.files = w.files[:last]
	return err
}

func (w *historyWriter) finish(seal bool) error {
	if w.appender == nil {
		return nil
	}
	written, err := w.appender.Finish(w.file.reader(0), seal)
	w.listed = append(w.listed, manifest.HistoryFile{File: w.file.describe(w.appender.Out), Span: written.Span, Sealed: seal})
	w.files = append(w.files, written)
	w.appender = nil
	return err
}

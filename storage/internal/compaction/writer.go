package compaction

import (
	"math"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/plan"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
)

// Writer writes sorted rows to as many segments as they need.
type Writer struct {
	compactor *Compactor
	change    *fileset.Change
	writer    *segment.Writer
	out       *fileset.Output // nil between files
	segments  []manifest.Segment
}

// NewWriter returns a writer of rows to which the tombstones up to transaction t were applied.
func (c *Compactor) NewWriter(change *fileset.Change, effort press.Effort, t uint64) *Writer {
	options := segment.Options{PageBytes: c.env.PageBytes, Effort: effort, CleanSeq: rows.LastSeq(t)}
	return &Writer{compactor: c, change: change, writer: segment.NewWriter(options)}
}

// Add appends a row. Those of a distinct log go into the file's filter.
func (w *Writer) Add(log rows.LogID, r *rows.Row, distinct bool) error {
	if w.out == nil {
		if err := w.startFile(); err != nil {
			return err
		}
	}
	w.writer.Add(log, r, distinct)
	if w.out.Size() >= 2*w.compactor.env.SpanBytes || w.writer.Rows() >= plan.MaxSegmentRows {
		return w.endFile()
	}
	return w.out.Err()
}

func (w *Writer) startFile() (err error) {
	if w.out, err = w.change.Create(manifest.SegmentKind); err == nil {
		w.writer.Start(w.out.Writer)
	}
	return err
}

// endFile completes the file that is open, if any.
func (w *Writer) endFile() error {
	if w.out == nil {
		return nil
	}
	summary, err := w.writer.Finish()
	w.segments = append(w.segments, manifest.Segment{File: w.out.Describe(), Summary: summary, Checked: w.compactor.now()})
	w.compactor.bytesWritten.Add(w.out.Size())
	w.out = nil
	return err
}

// Finish returns the segments, synced.
func (w *Writer) Finish() ([]manifest.Segment, error) {
	err := w.endFile()
	return w.segments, err
}

// cutter chooses where the files of level 1 end before they are full. A dense log gets
// files of its own, which later merges leave as they are. Any other file ends with a
// log or a window, so that a drop or a cutoff takes whole files.
type cutter struct {
	spanBytes int64
	last      rows.Key
	dense     bool
	windowEnd uint64
}

// startLog reports whether a file of so many bytes ends before the first row of a log.
func (c *cutter) startLog(fileBytes int64, dense bool) bool {
	cut := dense || c.dense || fileBytes >= c.spanBytes
	c.dense = dense
	c.windowEnd = math.MaxUint64
	return cut
}

// continueLog reports whether it ends before another row of the same log.
func (c *cutter) continueLog(fileBytes int64, ts uint64, logs Logs) bool {
	if fileBytes < c.spanBytes {
		c.windowEnd = math.MaxUint64
		return false
	}
	if c.windowEnd == math.MaxUint64 {
		c.windowEnd = logs.WindowEnd(c.last.TS)
	}
	return ts > c.windowEnd
}

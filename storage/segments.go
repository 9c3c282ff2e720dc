package storage

import (
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
)

// maxFileRows bounds the hashes that a writer holds for a file's filter.
const maxFileRows = 2 << 20

// segmentWriter writes sorted rows to as many files as they need.
type segmentWriter struct {
	change *change
	writer *segment.Writer
	file   *file // nil between files
	out    *blockfile.Writer
	files  []manifest.SegmentFile
}

// newSegmentWriter returns a writer for rows that were filtered as of a position.
// L0 is on the write path and has many filters to probe for each late insert, so
// it gets the cheap codec and more Bloom filter bits.
func (c *change) newSegmentWriter(level int, at manifest.Position) *segmentWriter {
	options := segment.Options{
		PageBytes:   c.store.config.PageBytes,
		Compression: codec.S2,
		FilterBits:  16,
		Created:     at.Clock,
		CleanSeq:    cleanSeqAt(at.T),
	}
	if level == 1 {
		options.Compression = codec.Zstd
		options.FilterBits = 11
	}
	return &segmentWriter{change: c, writer: segment.NewWriter(options)}
}

func (w *segmentWriter) add(log *record, row *rows.Row) (err error) {
	if w.file == nil {
		if w.file, w.out, err = w.change.create(manifest.SegmentKind); err != nil {
			return err
		}
		w.writer.Start(w.out)
	}
	w.writer.Add(log.id, row, !log.options.Duplicates)
	if w.out.Size() >= 2*w.change.store.config.SpanBytes || w.writer.Rows() >= maxFileRows {
		return w.endFile()
	}
	return w.out.Err()
}

// endFile completes the file that is open, if any.
func (w *segmentWriter) endFile() error {
	if w.file == nil {
		return nil
	}
	summary, err := w.writer.Finish()
	w.files = append(w.files, manifest.SegmentFile{File: w.file.describe(w.out), Summary: summary})
	w.change.store.segmentBytesWritten.Add(w.out.Size())
	w.file = nil
	return err
}

// extent returns the timestamps that some files hold.
func extent(files []manifest.SegmentFile) rows.Interval {
	span := rows.Interval{Lo: files[0].Summary.MinTS, Hi: files[0].Summary.MaxTS}
	for _, f := range files[1:] {
		span = rows.Interval{Lo: min(span.Lo, f.Summary.MinTS), Hi: max(span.Hi, f.Summary.MaxTS)}
	}
	return span
}

func totalBytes(files []manifest.SegmentFile) int64 { return manifest.Segment{Files: files}.Bytes() }

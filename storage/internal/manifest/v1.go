package manifest

import (
	"cmp"
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// decodeV1 reads version 1, in which level 1 was cut by time. Each of its segments
// becomes a run. When their rows came is unknown, so that may be at any time so far.
func (m *Manifest) decodeV1(d *codec.Decoder) {
	m.Position = Position{T: d.Uint(), Clock: int64(d.Uint()), LastLog: rows.LogID(d.Uint()), OldestT: d.Uint(), RecordHistory: d.Bool()}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		d.Uint() // the kind of timestamp
		r := Run{ID: m.NewRunID(), Level: int(d.Uint()), Since: d.Uint(), Arrival: Arrival{0, m.T, m.Clock, m.Clock}}
		d.Uint() // the end of its span, past which it has no row
		for n := d.Count(); n > 0 && d.Err() == nil; n-- {
			r.Segments = append(r.Segments, Segment{File: decodeFileV1(d, SegmentKind), Summary: rows.DecodeSummaryV1(d)})
		}
		if !slices.ContainsFunc(r.Segments, func(s Segment) bool { return s.Summary.MinTS < r.Since }) {
			r.Since = 0
		}
		m.Runs = append(m.Runs, r)
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		f := DirectoryFile{File: decodeFileV1(d, DirectoryKind)}
		f.Entries = int64(d.Uint())
		m.DirectoryFiles = append(m.DirectoryFiles, f)
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		m.HistoryFiles = append(m.HistoryFiles, HistoryFile{File: decodeFileV1(d, HistoryKind), Span: history.DecodeSpan(d), Sealed: d.Bool()})
	}
}

func decodeFileV1(d *codec.Decoder, kind Kind) File {
	return File{Kind: kind, Version: 1, Number: FileNumber(d.Uint()), Bytes: int64(d.Uint()), Checksum: uint32(d.Uint())}
}

// OrderOldRuns puts the runs of a manifest that still has its OldDirectory in the order
// that they would have had in this version: by level, and then by time.
func (m *Manifest) OrderOldRuns() {
	slices.SortStableFunc(m.Runs, func(a, b Run) int {
		return cmp.Or(cmp.Compare(b.Level, a.Level), cmp.Compare(a.Segments[0].Summary.MinTS, b.Segments[0].Summary.MinTS))
	})
}

package storage

import (
	"errors"
	"slices"
	"sort"

	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// compactionCacheBytes is enough for the page that each input has open.
const compactionCacheBytes = 8 << 20

var errInterrupted = errors.New("compaction was interrupted")

// step is one pass of a compaction, which is installed atomically. It merges the
// inputs within an interval, drops the rows that are dead as of the last flush, and
// writes the rest to the outputs.
type step struct {
	version *version
	class   int
	within  rows.Interval
	// inputs hold the files to read, which may be a part of their segments.
	inputs []manifest.Segment
	// outputs are sorted and disjoint. Rows outside them all form a new L0 segment.
	outputs []output
}

// output is a segment to write: new files, between some that are kept as they are.
type output struct {
	level         int
	span          rows.Interval
	before, after []manifest.SegmentFile
	// replaces lists the segments that are removed when it is installed.
	replaces []manifest.FileNumber
}

// runStep carries out a step. L0 inputs that no output replaces lose the interval.
func (s *Store) runStep(st step) error {
	c := s.newChange()
	defer c.release()
	outputs := append(slices.Clip(st.outputs), output{span: st.within})
	writers := make([]*segmentWriter, len(outputs))
	for i, o := range outputs {
		writers[i] = c.newSegmentWriter(o.level, st.version.Position)
	}
	var target *segmentWriter
	targetSpan := emptyInterval
	err := s.mergeInputs(st, func(log *record, row *rows.Row) error {
		if !targetSpan.Contains(row.TS) {
			i := sort.Search(len(st.outputs), func(i int) bool { return outputs[i].span.Hi >= row.TS })
			targetSpan = outputs[i].span
			if i == len(st.outputs) || row.TS < targetSpan.Lo {
				i = len(st.outputs)
				targetSpan = emptyInterval
			}
			target = writers[i]
		}
		return target.add(log, row)
	})
	var added []manifest.Segment
	removed := map[manifest.FileNumber]bool{}
	for i, o := range outputs {
		if err == nil {
			err = writers[i].endFile()
		}
		files := slices.Concat(o.before, writers[i].files, o.after)
		if len(files) > 0 {
			span := extent(files)
			if o.level == 1 {
				windows := s.windows(st.class)
				span = rows.Interval{Lo: windows.cell(span.Lo).Lo, Hi: windows.cell(span.Hi).Hi}
			}
			added = append(added, manifest.Segment{Class: st.class, Level: o.level, Span: span.Intersect(o.span), Files: files})
		}
		for _, id := range o.replaces {
			removed[id] = true
		}
	}
	if err != nil {
		return err
	}
	v, err := c.install(nil, func(next *version) {
		for i := range next.Segments {
			seg := &next.Segments[i]
			if seg.Level == 0 && !removed[seg.ID()] && slices.ContainsFunc(st.inputs, sameSegment(*seg)) {
				removed[seg.ID()] = seg.Span.Hi <= st.within.Hi
				seg.Span.Lo = max(seg.Span.Lo, st.within.Hi+1)
			}
		}
		next.Segments = slices.DeleteFunc(next.Segments, func(seg manifest.Segment) bool { return removed[seg.ID()] })
		next.Segments = append(next.Segments, added...)
	})
	if err == nil {
		s.compactions.Add(1)
		v.unref()
	}
	return err
}

func sameSegment(a manifest.Segment) func(manifest.Segment) bool {
	return func(b manifest.Segment) bool { return a.ID() == b.ID() }
}

// windows returns the boundaries at which a class's L1 may be cut.
func (s *Store) windows(class int) grid {
	o := classOptions(class)
	width := o.rankAt(Instant(s.config.Window.Milliseconds())) - o.rank(0)
	return grid{o.rankAt(s.config.WindowOrigin), max(width, 1)}
}

// mergeInputs emits the live rows of a step, by log and then in order. The horizon
// is the compaction filter: pages that it wholly hides are not even read.
func (s *Store) mergeInputs(st step, emit func(*record, *rows.Row) error) error {
	// A cache of its own keeps a compaction from evicting what readers use.
	private := cache.New(compactionCacheBytes)
	sources := make([]rows.Source, len(st.inputs))
	for i, in := range st.inputs {
		sources[i].Floor = in.Span.Lo
		for _, f := range in.Files {
			reader := st.version.files[f.Number].segment.Through(private)
			sources[i].Nodes = append(sources[i].Nodes, rows.Node{Summary: f.Summary, Lazy: reader})
		}
	}
	var scan scanner
	var merged int64
	upcoming := make([]rows.LogID, len(sources)) // each source's next log, once it is known
	var id rows.LogID
	for {
		var err error
		id, err = nextLog(sources, upcoming, id)
		if id == 0 || err != nil {
			return err
		}
		if s.interrupts.Load() > 0 {
			return errInterrupted
		}
		log, ok := s.flushedLogs().byID.Get(id)
		if !ok {
			continue
		}
		scan.sources = scan.sources[:0]
		for i, next := range upcoming {
			if next == id {
				scan.sources = append(scan.sources, sources[i])
			}
		}
		scan.Reset(scan.sources, rows.Query{Horizon: log.horizon(Instant(st.version.Clock), st.within)})
		for row := scan.Next(); row != nil; row = scan.Next() {
			merged++
			if merged%1024 == 0 && s.interrupts.Load() > 0 {
				return errInterrupted
			}
			if err := emit(log, row); err != nil {
				return err
			}
		}
		if err := scan.Err(); err != nil {
			return err
		}
	}
}

// nextLog returns the first log after done that any source has, or 0.
func nextLog(sources []rows.Source, upcoming []rows.LogID, done rows.LogID) (first rows.LogID, err error) {
	for i := range sources {
		if upcoming[i] == done {
			if upcoming[i], err = rows.NextLog(sources[i].Nodes, done+1); err != nil {
				return 0, err
			}
		}
		if upcoming[i] != 0 && (first == 0 || upcoming[i] < first) {
			first = upcoming[i]
		}
	}
	return first, nil
}

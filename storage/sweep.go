package storage

import (
	"cmp"
	"math"
	"slices"
	"sort"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// rewriteRatio is how many bytes of L1 a sweep may rewrite for each byte of L0.
type rewriteRatio float64

const (
	// routineRatio makes a busy window double between rewrites.
	routineRatio  rewriteRatio = 1
	periodicRatio rewriteRatio = 8
	anyRatio      rewriteRatio = math.MaxFloat64
)

// weight says that about so many bytes lie at a timestamp.
type weight struct {
	ts    uint64
	bytes int64
}

// weights are sorted by timestamp.
type weights []weight

func (w weights) within(i rows.Interval) weights {
	w = w[sort.Search(len(w), func(k int) bool { return w[k].ts >= i.Lo }):]
	return w[:sort.Search(len(w), func(k int) bool { return w[k].ts > i.Hi })]
}

func (w weights) bytes() (total int64) {
	for _, x := range w {
		total += x.bytes
	}
	return total
}

// weigh estimates, from samples, where in time the bytes of segments lie.
func (v *version) weigh(segments []manifest.Segment) (w weights, err error) {
	for _, s := range segments {
		for _, f := range s.Files {
			index, err := v.files[f.Number].segment.Index()
			if err != nil {
				return nil, err
			}
			for _, sample := range index.Samples {
				if sample.TS >= s.Span.Lo {
					w = append(w, weight{sample.TS, f.Bytes/int64(len(index.Samples)) + 1})
				}
			}
		}
	}
	slices.SortFunc(w, func(a, b weight) int { return cmp.Compare(a.ts, b.ts) })
	return w, nil
}

// cell is a stretch of the timeline: an L1 segment, or a gap between two.
type cell struct {
	output                    // what the cell becomes if it is rewritten on its own
	old      manifest.Segment // the files that this would rewrite, if any
	incoming int64            // the L0 bytes that fall into it
	selected bool             // whether the sweep rewrites the cell
}

// keepsFiles reports whether the cell keeps files, and so can be neither cut nor joined.
func (c *cell) keepsFiles() bool { return len(c.before)+len(c.after) > 0 }

// sweep is the plan to move some L0 segments into L1. Rows whose cells would cost
// too much to rewrite go back to L0, where they gather until a rewrite is worthwhile.
type sweep struct {
	store    *Store
	version  *version
	inputs   []manifest.Segment
	span     rows.Interval // of the inputs
	incoming weights
	cells    []cell
}

func (s *Store) planSweep(v *version, inputs []manifest.Segment, limit rewriteRatio) (*sweep, error) {
	p := &sweep{store: s, version: v, inputs: inputs, span: inputs[0].Span}
	for _, in := range inputs {
		p.span = rows.Interval{Lo: min(p.span.Lo, in.Span.Lo), Hi: max(p.span.Hi, in.Span.Hi)}
	}
	var err error
	if p.incoming, err = v.weigh(inputs); err != nil {
		return nil, err
	}
	p.cutTimeline(limit == anyRatio)
	small := s.config.smallBytes()
	for i := range p.cells {
		c := &p.cells[i]
		c.incoming = p.incoming.within(c.span).bytes()
		if limit == anyRatio {
			c.selected = !c.span.Intersect(p.span).Empty()
		} else {
			c.selected = c.incoming > 0 && float64(c.old.Bytes()-small) <= float64(limit)*float64(c.incoming)
		}
	}
	// Gaps and small segments join a neighbour that is rewritten anyway. That is
	// what packs sparse windows together.
	join := func(c, neighbour *cell) {
		if neighbour.selected && !neighbour.keepsFiles() && !c.keepsFiles() && c.old.Bytes() <= small {
			c.selected = true
		}
	}
	for i := 1; i < len(p.cells); i++ {
		join(&p.cells[i], &p.cells[i-1])
	}
	for i := len(p.cells) - 2; i >= 0; i-- {
		join(&p.cells[i], &p.cells[i+1])
	}
	return p, nil
}

func (p *sweep) cutTimeline(rewriteAll bool) {
	gap := func(lo, hi uint64) cell {
		return cell{output: output{level: 1, span: rows.Interval{Lo: lo, Hi: hi}}}
	}
	next := uint64(0)
	for _, s := range p.version.level(p.inputs[0].Class, 1) {
		if s.Span.Lo > next {
			p.cells = append(p.cells, gap(next, s.Span.Lo-1))
		}
		c := cell{output: output{level: 1, span: s.Span, replaces: []manifest.FileNumber{s.ID()}}, old: s}
		if !rewriteAll {
			p.keepUntouched(&c)
		}
		p.cells = append(p.cells, c)
		next = s.Span.Hi + 1
		if next == 0 {
			return
		}
	}
	p.cells = append(p.cells, gap(next, math.MaxUint64))
}

// keepUntouched spares the large files that sort wholly before or after the new
// rows, so that one log can fill a window in either direction without rewrites.
func (p *sweep) keepUntouched(c *cell) {
	canKeep := func(f manifest.SegmentFile, before bool) bool {
		for _, in := range p.inputs {
			for _, incoming := range in.Files {
				a := &f.Summary
				b := &incoming.Summary
				if !before {
					a, b = b, a
				}
				overlaps := !c.span.Intersect(rows.Interval{Lo: incoming.Summary.MinTS, Hi: incoming.Summary.MaxTS}).Empty()
				if overlaps && cmp.Or(cmp.Compare(a.LastLog, b.FirstLog), cmp.Compare(a.LastTS, b.FirstTS)) >= 0 {
					return false
				}
			}
		}
		return f.Bytes > p.store.config.smallBytes()
	}
	files := c.old.Files
	from := 0
	to := len(c.old.Files)
	for from < to && canKeep(files[from], true) {
		from++
	}
	for from < to && canKeep(files[to-1], false) {
		to--
	}
	c.before = files[:from]
	c.old.Files = files[from:to]
	c.after = files[to:]
}

// worthwhile reports whether most of the inputs would reach L1.
func (p *sweep) worthwhile() bool {
	var selected int64
	for _, c := range p.cells {
		if c.selected {
			selected += c.incoming
		}
	}
	return 2*selected >= p.incoming.bytes()
}

// firstStep takes cells, from the inputs' oldest row on, until a cap is reached.
func (p *sweep) firstStep() (step, error) {
	config := &p.store.config
	st := step{version: p.version, class: p.inputs[0].Class, within: rows.Everything, inputs: slices.Clone(p.inputs)}
	budget := config.CompactionBytes
	cells := p.cells
	for len(cells) > 0 {
		if !cells[0].selected {
			cells = cells[1:]
			continue
		}
		// A run of cells is merged and cut anew. It includes the first cell with data
		// whatever its size, so that every step makes progress.
		n := 1
		bytes := cells[0].old.Bytes() + cells[0].incoming
		for ; n < len(cells) && cells[n].selected && !cells[0].keepsFiles() && !cells[n].keepsFiles(); n++ {
			if bytes > budget && cells[n].span.Lo > p.span.Lo {
				break
			}
			bytes += cells[n].old.Bytes() + cells[n].incoming
		}
		end, err := p.addRun(&st, cells[:n], budget)
		if err != nil {
			return st, err
		}
		budget -= bytes
		if end < cells[n-1].span.Hi || end >= p.span.Lo && (budget <= 0 || len(st.outputs) >= config.CompactionSpans) {
			st.within.Hi = end
			break
		}
		cells = cells[n:]
	}
	return st, nil
}

// addRun adds the outputs for adjacent cells, cut at the window boundaries where
// they reach SpanBytes. It returns where it stopped, which is short of the run's
// end if it reached a cap outside any old segment.
func (p *sweep) addRun(st *step, run []cell, budget int64) (end uint64, err error) {
	config := &p.store.config
	span := rows.Interval{Lo: run[0].span.Lo, Hi: run[len(run)-1].span.Hi}
	var old []manifest.Segment
	for _, c := range run {
		if len(c.old.Files) > 0 {
			old = append(old, c.old)
		}
	}
	first := len(st.outputs)
	if run[0].keepsFiles() {
		st.outputs = append(st.outputs, run[0].output)
		st.inputs = append(st.inputs, old...)
		return span.Hi, nil
	}
	all, err := p.version.weigh(slices.Concat(old, p.inputs))
	if err != nil {
		return 0, err
	}
	windows := p.store.windows(st.class)
	rest := all.within(span)
	lo := span.Lo
	var bytes int64
	for ; ; rest = rest[1:] {
		if len(rest) == 0 {
			st.outputs = append(st.outputs, output{level: 1, span: rows.Interval{Lo: lo, Hi: span.Hi}})
			break
		}
		bytes += rest[0].bytes
		hi := windows.cell(rest[0].ts).Hi
		if bytes < config.SpanBytes || len(rest) == 1 || rest[1].ts <= hi {
			continue
		}
		st.outputs = append(st.outputs, output{level: 1, span: rows.Interval{Lo: lo, Hi: hi}})
		lo = hi + 1
		budget -= bytes
		bytes = 0
		splitsOld := slices.ContainsFunc(old, func(s manifest.Segment) bool { return s.Span.Lo <= hi && hi < s.Span.Hi })
		if (budget <= 0 || len(st.outputs) >= config.CompactionSpans) && hi >= p.span.Lo && !splitsOld {
			span.Hi = hi
			break
		}
	}
	for _, s := range old {
		if s.Span.Lo <= span.Hi {
			st.inputs = append(st.inputs, s)
			st.outputs[first].replaces = append(st.outputs[first].replaces, s.ID())
		}
	}
	return span.Hi, nil
}

// sweep moves L0 segments into L1, step by step, until they are used up.
func (s *Store) sweep(inputs []manifest.Segment, limit rewriteRatio) error {
	more := true
	for more {
		err := s.withVersion(func(v *version) error {
			left := slices.DeleteFunc(v.level(inputs[0].Class, 0), func(seg manifest.Segment) bool {
				return !slices.ContainsFunc(inputs, sameSegment(seg))
			})
			more = len(left) > 0
			if !more {
				return nil
			}
			plan, err := s.planSweep(v, left, limit)
			if err != nil {
				return err
			}
			st, err := plan.firstStep()
			if err != nil {
				return err
			}
			return s.runStep(st)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

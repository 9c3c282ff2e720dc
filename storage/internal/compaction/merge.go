package compaction

import (
	"cmp"
	"slices"
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/plan"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// merger streams the live rows of some inputs to a writer, in order.
type merger struct {
	*Compactor
	sieve  *sieve
	inputs []*input // sorted by compareInputs
	out    *Writer
	cutter cutter
	pacer  *pacer

	// mayMove lets segments that overlap no other input go to the output as they are.
	mayMove bool
	// drops, if set, takes out more rows.
	drops func(*rows.Row) bool
	// capped merges stop after a file once they have done enough for one step.
	capped     bool
	bytesRead  int64
	filesMoved int
}

func (c *Compactor) newMerger(s *sieve, out *Writer, inputs ...*input) *merger {
	m := &merger{Compactor: c, sieve: s, inputs: inputs, out: out, cutter: cutter{spanBytes: c.env.SpanBytes}}
	slices.SortFunc(inputs, compareInputs)
	return m
}

// reorder restores the order after an input has moved. Among inputs at one key, it may have
// come to something unopened, and then goes ahead of the others.
func (m *merger) reorder(in *input) {
	inputs := m.inputs
	i := slices.Index(inputs, in)
	if in.stance == atEnd {
		m.inputs = slices.Delete(inputs, i, i+1)
		return
	}
	for ; i+1 < len(inputs) && compareInputs(inputs[i+1], in) < 0; i++ {
		inputs[i] = inputs[i+1]
	}
	for ; i > 0 && compareInputs(in, inputs[i-1]) < 0; i-- {
		inputs[i] = inputs[i-1]
	}
	inputs[i] = in
}

// run merges until the inputs end or the step is capped. It then returns the first key
// that it has not taken, or nil.
func (m *merger) run() (*rows.Key, error) {
	for len(m.inputs) > 0 {
		in := m.inputs[0]
		var stop bool
		var err error
		if in.stance == atRow {
			stop, err = m.takeRow()
		} else {
			err = m.takeNode(in)
		}
		if stop || err != nil {
			return &in.key, err
		}
	}
	return nil, nil
}

// takeNode skips, moves or opens the segment or the page in front.
func (m *merger) takeNode(in *input) error {
	m.pacer.pace()
	defer m.reorder(in)
	visibility, err := m.sieve.judge(in.run, in.summary())
	switch err := cmp.Or(err, m.interrupted()); {
	case err != nil:
		return err
	case visibility == rows.Hidden:
		return in.skip()
	case in.stance == atSegment && m.movable(in):
		if err := m.out.endFile(); err != nil {
			return err
		}
		m.out.segments = append(m.out.segments, in.segments[0])
		m.filesMoved++
		m.cutter.last = in.summary().Last
		m.cutter.dense = in.summary().OneLog()
		return in.skip()
	case in.stance == atPage:
		m.bytesRead += in.scanner.Bytes()
	}
	return in.open()
}

func (m *merger) movable(in *input) bool {
	seg := &in.segments[0]
	return m.mayMove && in.run.Level == 1 && seg.Version > 1 && seg.Bytes >= m.env.SmallBytes() && in.run.Whole(&seg.Summary) &&
		(len(m.inputs) == 1 || seg.Summary.Last.Less(m.inputs[1].key))
}

// takeRow drops or writes the first row, or reports that the step ends before it.
func (m *merger) takeRow() (stop bool, err error) {
	in := m.inputs[0]
	var partner *input
	if len(m.inputs) > 1 && m.inputs[1].key == m.inputs[0].key {
		if in, partner, err = m.breakTie(); err != nil {
			return false, err
		}
	}
	if partner != nil { // a row and its anti-row cancel
		return false, cmp.Or(m.skip(partner), m.skip(in))
	}
	if err := m.sieve.seek(in.key.Log); err != nil {
		return false, err
	}
	row := in.row()
	if m.sieve.hides(row, in.within) || m.drops != nil && m.drops(row) {
		return false, m.skip(in)
	}
	if err := in.loadValue(); err != nil {
		return false, err
	}
	if !m.sieve.refuses(row) {
		if stop, err = m.write(in.key, row); stop || err != nil {
			return stop, err
		}
	}
	return false, m.skip(in)
}

func (m *merger) skip(in *input) error {
	err := in.skip()
	m.reorder(in)
	return err
}

// breakTie returns the input with the first row of those at the same key, and the one
// with the other half of its pair, if any. A row that does not count goes first, and alone.
func (m *merger) breakTie() (first, partner *input, err error) {
	first = m.inputs[0]
	for _, in := range m.inputs {
		if in.key != first.key {
			break
		}
		if !in.within.Contains(in.key.Place) {
			return in, nil, nil
		}
		if err := in.loadValue(); err != nil {
			return nil, nil, err
		}
		switch order := rows.Compare(in.row(), first.row()); {
		case order < 0:
			first = in
			partner = nil
		case order == 0 && in != first:
			partner = in
		}
	}
	return first, partner, nil
}

// write ends a file before the row if that is a good place. A step ends only between
// files and between keys.
func (m *merger) write(key rows.Key, row *rows.Row) (stop bool, err error) {
	var fileBytes int64
	if m.out.out != nil {
		fileBytes = m.out.out.Size()
	}
	var cut bool
	if key.Log == m.cutter.last.Log {
		cut = m.cutter.continueLog(fileBytes, key.TS, m.sieve)
	} else {
		dense, err := m.isDense(key.Log)
		if err != nil {
			return false, err
		}
		cut = m.cutter.startLog(fileBytes, dense)
	}
	if cut {
		if err := m.out.endFile(); err != nil {
			return false, err
		}
	}
	if m.out.out == nil && m.cutter.last.Less(key) && m.didEnough() {
		return true, nil
	}
	m.cutter.last = key
	return false, m.out.Add(key.Log, row, m.sieve.Distinct())
}

func (m *merger) didEnough() bool {
	files := len(m.out.segments) - m.filesMoved
	return m.capped && files > 0 && (files >= m.env.CompactionSpans || m.bytesRead >= m.env.CompactionBytes)
}

func (m *merger) isDense(log rows.LogID) (bool, error) {
	var total int64
	for _, in := range m.inputs {
		if in.key.Log != log {
			break
		}
		bytes, err := in.bytesOfLog()
		if err != nil {
			return false, err
		}
		total += bytes
	}
	return total > 2*m.env.SmallBytes(), nil
}

// effortFor takes runs for young while one step can merge them.
func (c *Compactor) effortFor(runBytes int64) press.Effort {
	if runBytes < c.env.CompactionBytes {
		return press.Light
	}
	return press.Normal
}

// merge is mergeStep with the effort that the size of its runs calls for.
func (c *Compactor) merge(v *fileset.Version, job plan.Merge) error {
	var bytes int64
	for i := range v.Runs {
		if r := &v.Runs[i]; r.ID == job.Into || slices.Contains(job.Inputs, r.ID) {
			bytes += r.Bytes()
		}
	}
	return c.mergeStep(v, job, c.effortFor(bytes))
}

// mergeStep does as much of a merge as the caps allow, and installs that. With the effort
// Thorough it writes every row anew.
func (c *Compactor) mergeStep(v *fileset.Version, job plan.Merge, effort press.Effort) error {
	change := c.env.Files.NewChange()
	defer change.Release()
	var inputs []*input
	for _, id := range job.Inputs {
		inputs = append(inputs, newInput(v, v.Run(id), v.Run(id).Segments))
	}
	m := c.newMerger(c.newSieve(v), c.NewWriter(change, effort, v.T), inputs...)
	m.mayMove = effort != press.Thorough
	m.capped = true
	m.pacer = &pacer{yields: c.yields, now: time.Now, sleep: time.Sleep}
	leftOut := func(r manifest.Run) bool { return r.ID != job.Into && !slices.Contains(job.Inputs, r.ID) }
	if v.Filtered && !slices.ContainsFunc(v.Runs, leftOut) {
		// An anti-row that finds no partner in all runs has lost it to the compaction filter.
		m.drops = (*rows.Row).IsAnti
	}
	floor, err := m.run()
	if err != nil {
		return err
	}
	segments, err := m.out.Finish()
	if err != nil {
		return err
	}
	return c.install(change, m.sieve, func(next *manifest.Manifest) { applyMerge(next, job, segments, floor) })
}

func (c *Compactor) install(change *fileset.Change, s *sieve, edit func(*manifest.Manifest)) error {
	err := change.Install(func(next *fileset.Version) {
		edit(&next.Manifest)
		next.Filtered = next.Filtered || s.filtered
		next.Runs = slices.DeleteFunc(next.Runs, func(r manifest.Run) bool { return len(r.Segments) == 0 })
	})
	if err == nil {
		c.steps.Add(1)
	}
	return err
}

// applyMerge adds a step's segments to the output, which stands before the inputs, and takes
// from those what lies before the floor, or everything.
func applyMerge(m *manifest.Manifest, job plan.Merge, segments []manifest.Segment, floor *rows.Key) {
	if job.Into == 0 {
		job.Into = m.NewRunID()
	}
	if m.Run(job.Into) == nil {
		at := slices.IndexFunc(m.Runs, func(r manifest.Run) bool { return r.ID == job.Inputs[0] })
		m.Runs = slices.Insert(m.Runs, at, manifest.Run{ID: job.Into, Level: 1, Arrival: m.Runs[at].Arrival})
	}
	output := m.Run(job.Into)
	output.Segments = append(output.Segments, segments...)
	for _, id := range job.Inputs {
		r := m.Run(id)
		output.Arrival = output.Union(r.Arrival)
		if floor == nil {
			r.Segments = nil
			continue
		}
		r.Into = job.Into
		r.Floor = *floor
		r.Segments = slices.DeleteFunc(r.Segments, func(s manifest.Segment) bool { return s.Summary.Last.Less(*floor) })
	}
}

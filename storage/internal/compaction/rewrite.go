package compaction

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/plan"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// part is neighbouring segments of a run.
type part struct {
	run      *manifest.Run
	segments []manifest.Segment
}

// rewriter replaces segments where they stand, in one change.
type rewriter struct {
	*Compactor
	version *fileset.Version
	change  *fileset.Change
	sieve   *sieve
	now     int64
	// replaced has what becomes of each segment that it has been through.
	replaced map[manifest.FileNumber][]manifest.Segment
}

// rewrite also drops the rows that anti-rows in other runs withdraw. A count is rows minus
// anti-rows, so the same change must drop those too. It reports whether it found the
// segment clean, and only noted that.
func (c *Compactor) rewrite(v *fileset.Version, job plan.Rewrite, now int64) (clean bool, err error) {
	w := &rewriter{
		Compactor: c, version: v, change: c.env.Files.NewChange(), sieve: c.newSieve(v), now: now,
		replaced: map[manifest.FileNumber][]manifest.Segment{},
	}
	defer w.change.Release()
	run := v.Run(job.Run)
	target := part{run, run.Segments[job.From:job.To]}
	antis := new(withdrawals)
	if job.Method != plan.Discard {
		if err := antis.gather(v, target, c.interrupted); err != nil {
			return false, err
		}
	}
	if err := w.replace(target, job.Method, antis.rowDropper()); err != nil {
		return false, err
	}
	successors := w.replaced[target.segments[0].Number]
	for i := range successors {
		successors[i].WithdrawnT = antis.lastT
	}
	for _, holder := range antis.spentHolders() {
		if err := w.replace(holder, plan.Patch, antis.isSpent); err != nil {
			return false, err
		}
	}
	clean = len(successors) == 1 && successors[0].Number == target.segments[0].Number
	return clean, c.install(w.change, w.sieve, w.apply)
}

func (w *rewriter) replace(p part, method plan.Method, drops func(*rows.Row) bool) (err error) {
	var segments []manifest.Segment
	if method == plan.Patch {
		segments, err = w.patch(p, drops)
	} else {
		segments, err = w.encode(p, w.effortFor(p.run.Bytes()), drops)
	}
	for _, seg := range p.segments {
		w.replaced[seg.Number] = nil
	}
	w.replaced[p.segments[0].Number] = segments
	return err
}

func (w *rewriter) apply(next *manifest.Manifest) {
	for i := range next.Runs {
		var segments []manifest.Segment
		for _, seg := range next.Runs[i].Segments {
			if successors, isReplaced := w.replaced[seg.Number]; isReplaced {
				segments = append(segments, successors...)
			} else {
				segments = append(segments, seg)
			}
		}
		next.Runs[i].Segments = segments
	}
}

func (w *rewriter) encode(p part, effort press.Effort, drops func(*rows.Row) bool) ([]manifest.Segment, error) {
	m := w.newMerger(w.sieve, w.NewWriter(w.change, effort, w.version.T), newInput(w.version, p.run, p.segments))
	m.drops = drops
	if _, err := m.run(); err != nil {
		return nil, err
	}
	return m.out.Finish()
}

// patch leaves one segment as it is if nothing in it is dead.
func (w *rewriter) patch(p part, drops func(*rows.Row) bool) ([]manifest.Segment, error) {
	patcher := patcher{rewriter: w, part: p, drops: drops}
	holdsDead, patchable, err := patcher.check()
	switch {
	case err != nil:
		return nil, err
	case holdsDead && patchable:
		return patcher.write()
	case holdsDead:
		return w.encode(p, press.Thorough, drops)
	}
	clean := slices.Clone(p.segments)
	clean[0].Checked = w.now
	clean[0].Summary.SetClean(rows.LastSeq(w.version.T))
	return clean, nil
}

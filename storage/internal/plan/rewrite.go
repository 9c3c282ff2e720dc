package plan

import (
	"iter"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	// Tombstones are all in memory, so past maxTombstones the segments under them are
	// patched without waiting for their turn.
	maxTombstones = 10_000
	// A count opens a page for each tombstone, so an idle store does the same for a
	// segment with idleTombstones.
	idleTombstones = 32
)

// Level1 returns the next job within level 1, or nil. Merging and freeing space take
// turns, so that neither can starve the other.
func (s Settings) Level1(st State) Job {
	steps := []func(State) Job{s.mergeLevel1, s.reclaim, s.pack, s.migrate, s.patch}
	if st.MergedLast {
		steps[0], steps[1] = steps[1], steps[0]
	}
	for _, step := range steps {
		if job := step(st); job != nil {
			return job
		}
	}
	return nil
}

// settledSegments yields each segment of the Settled runs, by its place in its run.
func settledSegments(st State) iter.Seq2[*manifest.Run, int] {
	return func(yield func(*manifest.Run, int) bool) {
		for i := range st.Runs {
			r := &st.Runs[i]
			if !Settled(st.Manifest, r) {
				continue
			}
			for j := range r.Segments {
				if !yield(r, j) {
					return
				}
			}
		}
	}
}

// reclaim chooses the segment with the highest share of dead bytes, if that has reached DeleteDebt.
func (s Settings) reclaim(st State) Job {
	var total, dead float64
	for r, i := range settledSegments(st) {
		seg := &r.Segments[i]
		total += float64(seg.Bytes)
		dead += float64(seg.Bytes) * st.Estimates[seg.Number].Hidden
	}
	var job Job
	var highest float64
	for r, i := range settledSegments(st) {
		e := st.Estimates[r.Segments[i].Number]
		if e.Hidden >= 1 {
			return s.discard(st, r, i)
		}
		diesSoon := e.AllDeadAt != rows.Never && float64(e.AllDeadAt-st.Clock) <= s.DeleteDebt*float64(st.Clock-r.FirstClock)
		if diesSoon && dead < s.DeleteDebt*total {
			continue
		}
		if share := e.Hidden + e.Withdrawn; share >= s.DeleteDebt && share > highest {
			job = Rewrite{r.ID, i, i + 1, Encode}
			highest = share
		}
	}
	return job
}

func (s Settings) discard(st State, r *manifest.Run, from int) Rewrite {
	to := from
	var bytes int64
	for to < len(r.Segments) && bytes < s.CompactionBytes && st.Estimates[r.Segments[to].Number].Hidden >= 1 {
		bytes += r.Segments[to].Bytes
		to++
	}
	return Rewrite{r.ID, from, to, Discard}
}

// pack joins neighbouring segments that are small. They stay below every limit that ends a
// file, so the result is one.
func (s Settings) pack(st State) Job {
	for r, from := range settledSegments(st) {
		var bytes, count int64
		to := from
		for ; to < len(r.Segments) && r.Into == 0; to++ {
			seg := &r.Segments[to]
			bytes += seg.Bytes
			count += seg.Summary.Count
			if seg.Bytes >= s.SmallBytes() || bytes >= 2*s.SmallBytes() || count >= MaxSegmentRows {
				break
			}
		}
		if to-from >= 2 {
			return Rewrite{r.ID, from, to, Encode}
		}
	}
	return nil
}

// migrate rewrites a segment of version 1 that no merge has taken.
func (s Settings) migrate(st State) Job {
	for r, i := range settledSegments(st) {
		if r.Segments[i].Version == 1 {
			return Rewrite{r.ID, i, i + 1, Encode}
		}
	}
	return nil
}

// patch chooses the segment that has gone unchecked for longest, of those that are due.
func (s Settings) patch(st State) (job Job) {
	var oldest int64
	for r, i := range settledSegments(st) {
		seg := &r.Segments[i]
		due := s.due(seg.File, seg.Checked, st.Now) || tooManyTombstones(st, st.Estimates[seg.Number])
		if due && (job == nil || seg.Checked < oldest) {
			job = Rewrite{r.ID, i, i + 1, Patch}
			oldest = seg.Checked
		}
	}
	return job
}

func tooManyTombstones(st State, e Estimate) bool {
	return e.Tombstones > 0 && st.Tombstones > maxTombstones || st.Idle && e.Tombstones >= idleTombstones
}

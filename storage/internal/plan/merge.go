package plan

import (
	"math"
	"slices"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// An idle store does not wait for more than a part of L0Limit.
const idleL0Part = 4

// Level0 returns the next merge of flushed runs into level 1, and whether it is due.
func (s Settings) Level0(st State) (Merge, bool) {
	cannotWait := func(seg manifest.Segment) bool {
		e := st.Estimates[seg.Number]
		return e.Hidden+e.Withdrawn >= s.DeleteDebt || tooManyTombstones(st, e) || st.Idle && seg.Summary.Antis > 0 ||
			seg.Version == 1 || s.due(seg.File, seg.Checked, st.Now)
	}
	count := st.RunsAt(0)
	due := count >= s.L0Limit || st.Idle && count >= max(s.L0Limit/idleL0Part, 2) || slices.ContainsFunc(st.Runs, func(r manifest.Run) bool {
		return r.Level == 0 && (r.Into != 0 || slices.ContainsFunc(r.Segments, cannotWait))
	})
	return s.DrainLevel0(st.Manifest), due
}

// DrainLevel0 returns the merge of level 0 that is unfinished, or else one of its oldest runs.
func (s Settings) DrainLevel0(m *manifest.Manifest) Merge {
	merge, _ := unfinished(m, 0)
	for i := 0; i < len(m.Runs) && merge.Into == 0 && len(merge.Inputs) < s.CompactionInputs; i++ {
		if m.Runs[i].Level == 0 {
			merge.Inputs = append(merge.Inputs, m.Runs[i].ID)
		}
	}
	return merge
}

// MergeAll returns the next merge on the way from Settled runs to one, and whether it takes them all.
func (s Settings) MergeAll(m *manifest.Manifest) (merge Merge, isLast bool) {
	if begun, _ := unfinished(m, 1); begun.Into != 0 {
		return begun, false
	}
	if len(m.Runs) <= s.CompactionInputs {
		return mergeOf(m.Runs), true
	}
	items := make([]item, len(m.Runs))
	for i := range m.Runs {
		items[i].bytes = m.Runs[i].Bytes()
	}
	w := tiering{minItems: s.CompactionInputs, ratio: math.Inf(1)}.choose(items, s.CompactionInputs)
	return mergeOf(m.Runs[w.from:w.to]), false
}

func mergeOf(runs []manifest.Run) (merge Merge) {
	for i := range runs {
		merge.Inputs = append(merge.Inputs, runs[i].ID)
	}
	return merge
}

// unfinished returns the merge at a level that has the least left to do, and how much that is.
// If there is none, its Into is 0.
func unfinished(m *manifest.Manifest, level int) (least Merge, leastBytes int64) {
	for _, first := range m.Runs {
		if first.Into == 0 || first.Level != level {
			continue
		}
		merge := Merge{Into: first.Into}
		var bytes int64
		for i := range m.Runs {
			if r := &m.Runs[i]; r.Into == merge.Into {
				merge.Inputs = append(merge.Inputs, r.ID)
				bytes += r.Bytes()
			}
		}
		if least.Into == 0 || bytes < leastBytes {
			least = merge
			leastBytes = bytes
		}
	}
	return least, leastBytes
}

// fillsFromLevel0 reports whether a run is the output of a merge of level 0 that is unfinished.
func fillsFromLevel0(m *manifest.Manifest, r *manifest.Run) bool {
	for i := len(m.Runs) - 1; i >= 0 && m.Runs[i].Level == 0; i-- {
		if m.Runs[i].Into == r.ID {
			return true
		}
	}
	return false
}

// Settled reports whether a run is at level 1, and no merge of level 0 will add to it.
// The jobs of the two levels can run side by side, since only those of level 1 touch such runs.
func Settled(m *manifest.Manifest, r *manifest.Run) bool {
	return r.Level == 1 && !fillsFromLevel0(m, r)
}

// mergeLevel1 returns the next step of a merge within level 1, or nil. Small merges go
// ahead of a long one that has begun.
func (s Settings) mergeLevel1(st State) Job {
	outputs := map[manifest.RunID]bool{}
	for _, r := range st.Runs {
		outputs[r.Into] = true
	}
	items := make([]item, len(st.Runs))
	for i := range st.Runs {
		r := &st.Runs[i]
		items[i] = item{
			bytes: r.Bytes(), busy: r.Level == 0 || r.Into != 0 || outputs[r.ID],
			first: r.FirstClock, last: r.LastClock, maxWidth: s.maxWidth(st, r),
		}
	}
	w := tieringFor(st.Idle, s.CompactionInputs).choose(items, s.CompactionInputs)
	switch begun, left := unfinished(st.Manifest, 1); {
	case begun.Into != 0 && (w.empty() || left <= 2*w.bytes):
		return begun
	case w.empty():
		return nil
	}
	return mergeOf(st.Runs[w.from:w.to])
}

// maxWidth weighs a run's width against the lifetime of its rows, if most of them have one.
// Runs that are narrow beside it can be left to die whole: the dead part of the oldest
// stays below DeleteDebt of them all.
func (s Settings) maxWidth(st State, r *manifest.Run) int64 {
	var mortalBytes, deadAt int64
	for i := range r.Segments {
		if e, known := st.Estimates[r.Segments[i].Number]; known && e.MostlyDeadAt != rows.Never {
			mortalBytes += r.Segments[i].Bytes
			deadAt = max(deadAt, e.MostlyDeadAt)
		}
	}
	// Rows that die as they arrive are not worth keeping apart.
	if 2*mortalBytes <= r.Bytes() || r.Bytes() <= s.SmallBytes() || deadAt <= st.Clock {
		return 0
	}
	return max(int64(s.DeleteDebt*float64(deadAt-r.LastClock)), minWidthMillis, (st.Clock-r.FirstClock)/maxRunsKeptApart)
}

const (
	minWidthMillis = 1000
	// maxRunsKeptApart bounds the runs that lifetimes keep apart, however low DeleteDebt is.
	maxRunsKeptApart = 8
)

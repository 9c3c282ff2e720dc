package compaction

import (
	"cmp"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/plan"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// withdrawals are the anti-rows in other runs whose partners may lie in some segments.
type withdrawals struct {
	bySeq   map[uint64]withdrawal
	holders []part
	// lastT is the last transaction of the runs that were searched.
	lastT uint64
}

type withdrawal struct {
	holder int32
	spent  bool // its partner has been dropped
}

// mayWithdraw reports whether an anti-row can have its partner under a summary of a run.
func mayWithdraw(k rows.Key, t uint64, run *manifest.Run, s *rows.Summary) bool {
	return t >= run.FirstT && t <= run.LastT && k.TS >= s.MinTS && k.TS <= s.MaxTS && s.Encloses(k)
}

// gather reads the keys of the pages with anti-rows that overlap the target. It leaves
// out level 0, which belongs to another lane and soon joins level 1.
func (w *withdrawals) gather(v *fileset.Version, target part, interrupted func() error) error {
	var summary rows.Summary
	for i := range target.segments {
		summary.Extend(&target.segments[i].Summary)
	}
	w.bySeq = map[uint64]withdrawal{}
	for i := range v.Runs {
		run := &v.Runs[i]
		if !plan.Settled(&v.Manifest, run) {
			continue
		}
		w.lastT = max(w.lastT, run.LastT)
		overlapping := run.Overlapping(summary.First, summary.Last)
		for j := range overlapping {
			if run == target.run || overlapping[j].Summary.Antis == 0 {
				continue
			}
			w.holders = append(w.holders, part{run, overlapping[j : j+1]})
			if err := cmp.Or(interrupted(), w.readLastHolder(v, target.run, &summary)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *withdrawals) readLastHolder(v *fileset.Version, run *manifest.Run, summary *rows.Summary) error {
	last := len(w.holders) - 1
	holder := w.holders[last]
	scanner, err := v.Segment(&holder.segments[0]).Scan(summary.First)
	if err != nil {
		return err
	}
	for {
		if more, err := scanner.Next(); !more || summary.Last.Less(scanner.Summary().First) {
			return err
		}
		if scanner.Summary().Antis == 0 {
			continue
		}
		page, err := scanner.Page(rows.WithoutValues)
		if err != nil {
			return err
		}
		for i, f := range page.Fragments {
			for _, row := range rows.Clip(page.Fragment(i), holder.run.Within(f.Log)) {
				if row.IsAnti() && mayWithdraw(rows.Key{Log: f.Log, Place: row.Place}, row.Seq>>rows.PositionBits, run, summary) {
					w.bySeq[row.Seq] = withdrawal{holder: int32(last)}
				}
			}
		}
	}
}

// rowDropper returns a function that reports whether a row is withdrawn, and then takes its
// anti-row as spent. It returns nil if there are no anti-rows.
func (w *withdrawals) rowDropper() func(*rows.Row) bool {
	if len(w.bySeq) == 0 {
		return nil
	}
	return func(r *rows.Row) bool {
		anti, found := w.bySeq[r.Seq]
		if found {
			anti.spent = true
			w.bySeq[r.Seq] = anti
		}
		return found
	}
}

func (w *withdrawals) isSpent(r *rows.Row) bool { return r.IsAnti() && w.bySeq[r.Seq].spent }

func (w *withdrawals) spentHolders() (holders []part) {
	seen := make([]bool, len(w.holders))
	for _, anti := range w.bySeq {
		seen[anti.holder] = seen[anti.holder] || anti.spent
	}
	for i, holder := range w.holders {
		if seen[i] {
			holders = append(holders, holder)
		}
	}
	return holders
}

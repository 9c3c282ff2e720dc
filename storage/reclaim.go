package storage

import (
	"math"
	"slices"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// maxTombstones is the number past which reads slow down enough that the files
// under them are rewritten without waiting for the periodic pass.
const maxTombstones = 10_000

// rewritePredicate reports whether a file of a segment is to be rewritten.
type rewritePredicate func(v *version, s manifest.Segment, f manifest.SegmentFile) (bool, error)

// deadShare estimates, from its samples, how much of a file no read can see.
func (s *Store) deadShare(v *version, seg manifest.Segment, f manifest.SegmentFile) (float64, error) {
	index, err := v.files[f.Number].segment.Index()
	if err != nil {
		return 0, err
	}
	var dead int
	var h rows.Horizon
	for _, sample := range index.Samples {
		if sample.Log != h.Log {
			h = rows.Horizon{Log: sample.Log, Within: emptyInterval}
			if log, ok := s.flushedLogs().byID.Get(sample.Log); ok {
				h = log.horizon(Instant(v.Clock), seg.Span)
			}
		}
		if h.Hides(&rows.Row{TS: sample.TS, Expiry: sample.Expiry, Seq: f.Summary.MaxSeq}) {
			dead++
		}
	}
	return float64(dead) / float64(max(len(index.Samples), 1)), nil
}

func (s *Store) exceedsDeleteDebt(v *version, seg manifest.Segment, f manifest.SegmentFile) (bool, error) {
	share, err := s.deadShare(v, seg, f)
	return share >= s.config.DeleteDebt, err
}

// holdsDead finds the files that are known to hold any dead row.
func (s *Store) holdsDead(v *version, seg manifest.Segment, f manifest.SegmentFile) (bool, error) {
	share, err := s.deadShare(v, seg, f)
	dead := share > 0 || f.Summary.MinExpiry <= v.Clock
	source := rows.Source{Nodes: v.nodes([]manifest.SegmentFile{f})}
	logs := s.flushedLogs()
	logs.tombstoned.Ascend(f.Summary.FirstLog, func(id rows.LogID, _ string) bool {
		log, _ := logs.byID.Get(id)
		for i := 0; !dead && err == nil && log.options.class() == seg.Class && i < len(log.tombstones); i++ {
			dead, err = mayCover(source, id, log.tombstones[i:i+1])
		}
		return !dead && err == nil && id < f.Summary.LastLog
	})
	return dead, err
}

func everyFile(*version, manifest.Segment, manifest.SegmentFile) (bool, error) { return true, nil }

// mayCover reports whether a source may hold rows that one tombstone deletes.
func mayCover(source rows.Source, log rows.LogID, one rows.Tombstones) (bool, error) {
	nodes := rows.Narrow(source.Nodes, log, one[0].Interval)
	if !slices.ContainsFunc(nodes, func(n rows.Node) bool { return n.MinSeq < one[0].Seq }) {
		return false, nil
	}
	h := rows.Horizon{Log: log, Within: rows.Everything, Now: math.MinInt64, Tombstones: one}
	return rows.MayHide(rows.Source{Nodes: nodes}, &h, one[0].Interval)
}

// reclaim rewrites, in place, the files numbered up to upTo that rewrite selects.
// Between steps it lets a full L0 drain, so that writers do not wait for it.
func (s *Store) reclaim(upTo manifest.FileNumber, rewrite rewritePredicate) (did bool, err error) {
	checked := map[manifest.FileNumber]bool{}
	more := true
	for more && err == nil {
		err = s.withVersion(func(v *version) error {
			more = false
			for _, seg := range v.Segments {
				from, to, err := s.nextRun(seg, func(f manifest.SegmentFile) (bool, error) {
					if f.Number > upTo || checked[f.Number] {
						return false, nil
					}
					checked[f.Number] = true
					return rewrite(v, seg, f)
				})
				if err != nil {
					return err
				}
				if from < to {
					more = true
					did = true
					return s.rewriteFiles(v, seg, from, to)
				}
			}
			return nil
		})
		if more && err == nil {
			_, err = eachClass(s.compactL0)
		}
	}
	return did, err
}

// nextRun returns the first adjacent files of a segment that are wanted.
func (s *Store) nextRun(seg manifest.Segment, wanted func(manifest.SegmentFile) (bool, error)) (from, to int, err error) {
	for ; to < len(seg.Files) && totalBytes(seg.Files[from:to]) < s.config.CompactionBytes; to++ {
		switch ok, err := wanted(seg.Files[to]); {
		case err != nil || !ok && from < to:
			return from, to, err
		case !ok:
			from++
		}
	}
	return from, to, nil
}

func (s *Store) rewriteFiles(v *version, seg manifest.Segment, from, to int) error {
	if seg.Level == 0 {
		claimed, release := s.claim(seg.Class, func(free []manifest.Segment) []manifest.Segment {
			return slices.DeleteFunc(free, func(other manifest.Segment) bool { return other.ID() != seg.ID() })
		})
		defer release()
		if len(claimed) == 0 { // a merge is rewriting it anyway
			return nil
		}
	}
	part := seg
	part.Files = seg.Files[from:to]
	rewritten := output{
		level:    seg.Level,
		span:     seg.Span,
		before:   seg.Files[:from],
		after:    seg.Files[to:],
		replaces: []manifest.FileNumber{seg.ID()},
	}
	return s.runStep(step{
		version: v,
		class:   seg.Class,
		within:  seg.Span,
		inputs:  []manifest.Segment{part},
		outputs: []output{rewritten},
	})
}

// packL1 joins adjacent L1 segments that deletes have left small.
func (s *Store) packL1(class int) (did bool, err error) {
	err = s.withVersion(func(v *version) error {
		var run []manifest.Segment
		var bytes int64
		for _, seg := range v.level(class, 1) {
			if seg.Bytes() <= s.config.smallBytes() && bytes < s.config.SpanBytes {
				run = append(run, seg)
				bytes += seg.Bytes()
			} else if len(run) < 2 {
				run = nil
				bytes = 0
			} else {
				break
			}
		}
		did = len(run) >= 2
		if !did {
			return nil
		}
		packed := output{level: 1, span: rows.Interval{Lo: run[0].Span.Lo, Hi: run[len(run)-1].Span.Hi}}
		for _, seg := range run {
			packed.replaces = append(packed.replaces, seg.ID())
		}
		return s.runStep(step{version: v, class: class, within: packed.span, inputs: run, outputs: []output{packed}})
	})
	return did, err
}

// obsoleteTombstones returns, as records that hold nothing else, the flushed tombstones
// that no longer cover any row, and the number of the others. Rows in memory are
// newer than all of them.
func (v *View) obsoleteTombstones() (obsolete map[string]*record, left int, err error) {
	obsolete = map[string]*record{}
	v.flushed.tombstoned.Scan(func(id rows.LogID, key string) bool {
		log, _ := v.flushed.byID.Get(id)
		for i, t := range log.tombstones {
			covers := false
			for _, source := range v.version.sources[log.options.class()] {
				if !covers && err == nil {
					covers, err = mayCover(source, id, log.tombstones[i:i+1])
				}
			}
			if covers {
				left++
				continue
			}
			if obsolete[key] == nil {
				obsolete[key] = &record{id: id}
			}
			obsolete[key].tombstones = append(obsolete[key].tombstones, t)
		}
		return err == nil && v.store.interrupts.Load() == 0
	})
	return obsolete, left, err
}

// pruneTombstones removes the obsolete tombstones, and returns how many stay.
func (s *Store) pruneTombstones() (int, error) {
	view, err := s.View()
	if err != nil {
		return 0, err
	}
	obsolete, left, err := view.obsoleteTombstones()
	view.Close()
	if err != nil || len(obsolete) == 0 {
		return left, err
	}
	return left, s.Update(0, func(b *Batch) error {
		for key, pruned := range obsolete {
			if r := lookup(b.view.head.logs, key); r.id == pruned.id {
				b.mutableRecord(key, r).tombstones = r.tombstones.Without(pruned.tombstones)
			}
		}
		return nil
	})
}

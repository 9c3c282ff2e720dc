package storage

import (
	"cmp"
	"slices"
	"sync"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// claims marks the L0 segments that a compaction is using, so that the other
// compactor takes different ones.
type claims struct {
	mu   sync.Mutex
	held map[manifest.FileNumber]bool
}

// segmentPicker selects some of the unclaimed L0 segments, which come smallest first.
type segmentPicker func(free []manifest.Segment) []manifest.Segment

// claim reserves the L0 segments of a class that choose returns, until release is called.
func (s *Store) claim(class int, choose segmentPicker) (chosen []manifest.Segment, release func()) {
	c := &s.claims
	c.mu.Lock()
	defer c.mu.Unlock()
	// Read under the lock: a segment is released only after it has left the state.
	free := slices.DeleteFunc(s.state.Load().version.level(class, 0), func(seg manifest.Segment) bool {
		return slices.ContainsFunc(seg.Files, func(f manifest.SegmentFile) bool { return c.held[f.Number] })
	})
	slices.SortStableFunc(free, func(a, b manifest.Segment) int { return cmp.Compare(a.Bytes(), b.Bytes()) })
	chosen = choose(free)
	if c.held == nil {
		c.held = map[manifest.FileNumber]bool{}
	}
	for _, seg := range chosen {
		c.held[seg.ID()] = true
	}
	return chosen, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, seg := range chosen {
			delete(c.held, seg.ID())
		}
	}
}

// atLeast chooses all the segments, if there are at least n.
func atLeast(n int) segmentPicker {
	return func(free []manifest.Segment) []manifest.Segment {
		if len(free) < n {
			return nil
		}
		return free
	}
}

// eachClass stops at the first class for which work does something.
func eachClass(work func(class int) (bool, error)) (did bool, err error) {
	for class := 0; class < manifest.Classes && !did && err == nil; class++ {
		did, err = work(class)
	}
	return did, err
}

// compactL0 compacts a full L0: into L1 if that is worthwhile, and otherwise within L0.
func (s *Store) compactL0(class int) (bool, error) {
	inputs, release := s.claim(class, atLeast(s.config.L0Limit))
	defer release()
	if len(inputs) == 0 {
		return false, nil
	}
	// A large segment that is not worth moving yet must not hold back the small ones.
	for n := len(inputs); n >= (len(inputs)+1)/2; n-- {
		worthwhile, err := s.sweepIsWorthwhile(inputs[:n], routineRatio)
		if err != nil {
			return false, err
		}
		if worthwhile && n > 1 {
			before := s.flushes.Load()
			if err := s.sweep(inputs[:n], routineRatio); err != nil {
				return true, err
			}
			flushed := int(s.flushes.Load() - before)
			return true, s.mergeIfStuck(class, len(inputs)+flushed)
		}
	}
	return true, s.mergeL0(lowestTier(inputs))
}

// mergeIfStuck merges within L0 if a sweep left count segments there, and so did
// not shorten it.
func (s *Store) mergeIfStuck(class, count int) error {
	inputs, release := s.claim(class, atLeast(count))
	defer release()
	if len(inputs) == 0 {
		return nil
	}
	return s.mergeL0(lowestTier(inputs))
}

func (s *Store) sweepIsWorthwhile(inputs []manifest.Segment, limit rewriteRatio) (worthwhile bool, err error) {
	err = s.withVersion(func(v *version) error {
		plan, err := s.planSweep(v, inputs, limit)
		worthwhile = err == nil && plan.worthwhile()
		return err
	})
	return worthwhile, err
}

// compactIntraL0 merges small segments while a long compaction holds the others.
func (s *Store) compactIntraL0(class int) (bool, error) {
	inputs, release := s.claim(class, func(free []manifest.Segment) []manifest.Segment {
		return lowestTier(atLeast(2 * s.config.L0Limit)(free))
	})
	defer release()
	if len(inputs) == 0 {
		return false, nil
	}
	return true, s.mergeL0(inputs)
}

// lowestTier returns the smallest segments, up to one that outweighs all before
// it. A row is thus merged again only when its segment at least doubles.
func lowestTier(bySize []manifest.Segment) []manifest.Segment {
	var total int64
	for n, seg := range bySize {
		if n >= 2 && seg.Bytes() > total {
			return bySize[:n]
		}
		total += seg.Bytes()
	}
	return bySize
}

func (s *Store) mergeL0(inputs []manifest.Segment) error {
	return s.withVersion(func(v *version) error {
		return s.runStep(step{version: v, class: inputs[0].Class, within: rows.Everything, inputs: inputs})
	})
}

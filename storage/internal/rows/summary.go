package rows

import "math"

// Summary describes rows that are sorted by log and then by Compare.
type Summary struct {
	First, Last  Key
	MinTS, MaxTS uint64
	Count, Antis int64 // Count includes the anti-rows
	// A tombstone up to MinSeq covers no row here, and one past MaxSeq covers
	// all in its range.
	MinSeq, MaxSeq       uint64
	MinExpiry, MaxExpiry int64
}

// Summarize describes a non-empty sorted run of one log.
func Summarize(log LogID, run []Row) Summary {
	first := run[0].Place
	last := run[len(run)-1].Place
	s := Summary{
		First:     Key{log, first},
		Last:      Key{log, last},
		MinTS:     first.TS,
		MaxTS:     last.TS,
		Count:     int64(len(run)),
		MinSeq:    math.MaxUint64,
		MinExpiry: Never,
	}
	for i := range run {
		r := &run[i]
		s.MinSeq = min(s.MinSeq, r.Seq)
		s.MaxSeq = max(s.MaxSeq, r.Seq)
		s.MinExpiry = min(s.MinExpiry, r.Expiry)
		s.MaxExpiry = max(s.MaxExpiry, r.Expiry)
		if r.IsAnti() {
			s.Antis++
		}
	}
	return s
}

// Extend makes s also describe the rows that follow it.
func (s *Summary) Extend(next *Summary) {
	if s.Count == 0 {
		*s = *next
		return
	}
	s.Last = next.Last
	s.MinTS = min(s.MinTS, next.MinTS)
	s.MaxTS = max(s.MaxTS, next.MaxTS)
	s.Count += next.Count
	s.Antis += next.Antis
	s.MinSeq = min(s.MinSeq, next.MinSeq)
	s.MaxSeq = max(s.MaxSeq, next.MaxSeq)
	s.MinExpiry = min(s.MinExpiry, next.MinExpiry)
	s.MaxExpiry = max(s.MaxExpiry, next.MaxExpiry)
}

// SetClean records that the tombstones up to seq have been applied, and that all
// later ones are newer than the rows.
func (s *Summary) SetClean(seq uint64) {
	s.MinSeq = seq
	s.MaxSeq = seq
}

// OneLog reports whether all rows belong to the same log.
func (s *Summary) OneLog() bool { return s.First.Log == s.Last.Log }

// Encloses reports whether a key lies between the first row's and the last one's.
func (s *Summary) Encloses(k Key) bool { return !k.Less(s.First) && !s.Last.Less(k) }

// Bounds encloses the places that one log can have here.
func (s *Summary) Bounds(log LogID) Interval {
	b := Times(s.MinTS, s.MaxTS)
	if s.First.Log == log {
		b.Lo = s.First.Place
	}
	if s.Last.Log == log {
		b.Hi = s.Last.Place
	}
	return b
}

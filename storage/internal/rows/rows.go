// Package rows is the engine's core, free of I/O: the row, the summarised trees
// in which both memtables and segments hold rows, and the one implementation of
// merging, seeking and counting over them.
//
// Whether a row is visible depends on that row and its log's Horizon alone, so
// sources may be read and merged in any order.
package rows

import (
	"bytes"
	"cmp"
	"math"
)

// LogID identifies a log. A key that is dropped and created again gets a new one. 0 is not used.
type LogID uint64

// Never is the expiry of a row without a time to live.
const Never = math.MaxInt64

// Row is one version of an entry.
//
// When an insert replaces an entry's expiry, the old version is withdrawn by an
// anti-row: a copy of it, sequence and expiry included, with Anti set. The pair
// dies together whatever kills it, so a count is rows minus anti-rows, source by
// source, and dropping a newer version can never uncover an older one.
type Row struct {
	TS      uint64
	Seq     uint64 // unique, but for the anti-row that repeats it
	Expiry  int64
	Instant int64
	Value   []byte
	Anti    bool
}

// RowBytes is the memory that a Row takes apart from its value.
const RowBytes = 64

// Compare orders the rows of one log.
func Compare(a, b *Row) int {
	if a.TS != b.TS {
		return cmp.Compare(a.TS, b.TS)
	}
	if c := bytes.Compare(a.Value, b.Value); c != 0 {
		return c
	}
	return cmp.Compare(a.Seq, b.Seq)
}

// Summary describes rows that are sorted by log and then by Compare.
type Summary struct {
	FirstLog, LastLog LogID
	FirstTS, LastTS   uint64 // of the first and the last row
	MinTS, MaxTS      uint64
	Count, Antis      int64 // Count includes the anti-rows
	// A tombstone up to MinSeq covers no row here, and one past MaxSeq covers
	// all in its range.
	MinSeq, MaxSeq       uint64
	MinExpiry, MaxExpiry int64
}

// Summarize describes a non-empty sorted run of one log.
func Summarize(log LogID, run []Row) Summary {
	first := run[0].TS
	last := run[len(run)-1].TS
	s := Summary{
		FirstLog:  log,
		LastLog:   log,
		FirstTS:   first,
		LastTS:    last,
		MinTS:     first,
		MaxTS:     last,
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
		if r.Anti {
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
	s.LastLog = next.LastLog
	s.LastTS = next.LastTS
	s.MinTS = min(s.MinTS, next.MinTS)
	s.MaxTS = max(s.MaxTS, next.MaxTS)
	s.Count += next.Count
	s.Antis += next.Antis
	s.MinSeq = min(s.MinSeq, next.MinSeq)
	s.MaxSeq = max(s.MaxSeq, next.MaxSeq)
	s.MinExpiry = min(s.MinExpiry, next.MinExpiry)
	s.MaxExpiry = max(s.MaxExpiry, next.MaxExpiry)
}

// bounds encloses the timestamps that one log can have here.
func (s *Summary) bounds(log LogID) Interval {
	b := Interval{s.MinTS, s.MaxTS}
	if s.FirstLog == log {
		b.Lo = s.FirstTS
	}
	if s.LastLog == log {
		b.Hi = s.LastTS
	}
	return b
}

// Interval is a range of timestamps that includes both ends. It is empty when
// Lo is above Hi.
type Interval struct{ Lo, Hi uint64 }

// Everything holds all timestamps.
var Everything = Interval{0, math.MaxUint64}

// Empty reports whether i holds no timestamp.
func (i Interval) Empty() bool { return i.Lo > i.Hi }

// Contains reports whether i holds ts.
func (i Interval) Contains(ts uint64) bool { return i.Lo <= ts && ts <= i.Hi }

// Intersect returns the timestamps that both hold.
func (i Interval) Intersect(o Interval) Interval {
	return Interval{max(i.Lo, o.Lo), min(i.Hi, o.Hi)}
}

// Package rows is the engine's core, free of I/O: the row, the summarised trees
// in which both memtables and segments hold rows, and seeking, merging and
// counting over them.
//
// Whether a row is visible depends on that row and its log's Horizon alone, so
// sources may be read and merged in any order.
package rows

import (
	"bytes"
	"cmp"
	"math"
)

// Never is the expiry of a row without a time to live.
const Never = math.MaxInt64

// PositionBits is the part of a sequence that numbers a row within its
// transaction. The rest is the transaction's number.
const PositionBits = 17

// LastSeq is past every row and tombstone of the transactions up to t.
func LastSeq(t uint64) uint64 { return (t+1)<<PositionBits - 1 }

// Flags say what kind of row it is. The values are part of the segment format.
type Flags uint8

// The flags.
const (
	// Anti marks an anti-row.
	Anti Flags = 1 << iota
	// Numbered rows have a place to themselves, so their values take no part in
	// their order, and their anti-rows need none.
	Numbered
	// Fields marks a value that is a list of names and values.
	Fields

	AllFlags = Anti | Numbered | Fields
)

// Row is one version of an entry.
//
// A row is withdrawn by an anti-row: a copy of it, sequence and expiry included,
// with the flag Anti. That deletes an entry or, with a new row at the same place,
// changes it. The pair dies together whatever kills it, so a count is rows minus
// anti-rows, source by source, and dropping a newer version never uncovers an older one.
type Row struct {
	Place
	Seq    uint64 // unique, but for the anti-row that repeats it
	Expiry int64
	Value  []byte
	Flags  Flags
}

// RowBytes is the memory that a Row takes apart from its value.
const RowBytes = 64

// IsAnti reports whether r is an anti-row.
func (r *Row) IsAnti() bool { return r.Flags&Anti != 0 }

// Withdrawal returns the anti-row of r.
func (r *Row) Withdrawal() Row {
	anti := *r
	anti.Flags |= Anti
	if r.Flags&Numbered != 0 {
		anti.Value = nil
	}
	return anti
}

// Compare orders the rows of one log.
func Compare(a, b *Row) int {
	if a.Place != b.Place {
		return a.Compare(b.Place)
	}
	if (a.Flags|b.Flags)&Numbered == 0 {
		if c := bytes.Compare(a.Value, b.Value); c != 0 {
			return c
		}
	}
	return cmp.Compare(a.Seq, b.Seq)
}

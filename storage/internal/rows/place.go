package rows

import (
	"cmp"
	"math"
)

// LogID identifies a log. A key that is dropped and created again gets a new one. 0 is not used.
type LogID uint64

// Place is where a row lies in its log: at a timestamp and, if it is Numbered, at
// a number within that.
type Place struct{ TS, N uint64 }

// End is the last place of all.
var End = Place{math.MaxUint64, math.MaxUint64}

// Less reports whether p comes before o.
func (p Place) Less(o Place) bool { return p.TS < o.TS || p.TS == o.TS && p.N < o.N }

// Compare orders places.
func (p Place) Compare(o Place) int {
	if p.TS != o.TS {
		return cmp.Compare(p.TS, o.TS)
	}
	return cmp.Compare(p.N, o.N)
}

// Next returns the place after p, which is not End.
func (p Place) Next() Place {
	if p.N == math.MaxUint64 {
		return Place{TS: p.TS + 1}
	}
	return Place{p.TS, p.N + 1}
}

// Previous returns the place before p, which is not the first of all.
func (p Place) Previous() Place {
	if p.N == 0 {
		return Place{p.TS - 1, math.MaxUint64}
	}
	return Place{p.TS, p.N - 1}
}

func earlier(a, b Place) Place {
	if b.Less(a) {
		return b
	}
	return a
}

func later(a, b Place) Place {
	if a.Less(b) {
		return b
	}
	return a
}

// Key is a place in a log. Files are sorted by it.
type Key struct {
	Log LogID
	Place
}

// Less reports whether k comes before o.
func (k Key) Less(o Key) bool { return k.Log < o.Log || k.Log == o.Log && k.Place.Less(o.Place) }

// Compare orders keys.
func (k Key) Compare(o Key) int { return cmp.Or(cmp.Compare(k.Log, o.Log), k.Place.Compare(o.Place)) }

// Interval is a range of places that includes both ends. It is empty when Hi
// comes before Lo.
type Interval struct{ Lo, Hi Place }

// Everything holds all places, and Nothing holds none.
var (
	Everything = Interval{Hi: End}
	Nothing    = Interval{Lo: End}
)

// Times returns the places from one timestamp through another.
func Times(lo, hi uint64) Interval { return Interval{Place{TS: lo}, Place{hi, math.MaxUint64}} }

// Empty reports whether i holds no place.
func (i Interval) Empty() bool { return i.Hi.Less(i.Lo) }

// Contains reports whether i holds p.
func (i Interval) Contains(p Place) bool { return !p.Less(i.Lo) && !i.Hi.Less(p) }

// Intersect returns the places that both hold.
func (i Interval) Intersect(o Interval) Interval {
	return Interval{later(i.Lo, o.Lo), earlier(i.Hi, o.Hi)}
}

// From returns the places of i from p on.
func (i Interval) From(p Place) Interval { return Interval{later(i.Lo, p), i.Hi} }

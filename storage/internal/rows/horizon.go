package rows

import "sort"

// Tombstone deletes the rows in its interval whose sequence is below its own.
type Tombstone struct {
	Interval
	Seq uint64
}

// Tombstones are sorted and disjoint. No item of a list is ever changed.
type Tombstones []Tombstone

// from returns the tombstones that end at or after ts.
func (list Tombstones) from(ts uint64) Tombstones {
	return list[sort.Search(len(list), func(i int) bool { return list[i].Hi >= ts }):]
}

// With returns the list with t laid over it. No tombstone in it is newer than t.
// The result may use the list's spare capacity, which only the one writer may do.
func (list Tombstones) With(t Tombstone) Tombstones {
	rest := list.from(t.Lo)
	if len(rest) == 0 { // a log consumed from its old end is spared a copy for each delete
		return append(list, t)
	}
	out := append(make(Tombstones, 0, len(list)+2), list[:len(list)-len(rest)]...)
	if rest[0].Lo < t.Lo {
		out = append(out, Tombstone{Interval{rest[0].Lo, t.Lo - 1}, rest[0].Seq})
	}
	out = append(out, t)
	for len(rest) > 0 && rest[0].Hi <= t.Hi {
		rest = rest[1:]
	}
	if len(rest) > 0 {
		out = append(out, rest...)
		if next := &out[len(out)-len(rest)]; next.Lo <= t.Hi {
			next.Lo = t.Hi + 1
		}
	}
	return out
}

// Without returns the list less the tombstones that are, or are parts of, those in earlier.
func (list Tombstones) Without(earlier Tombstones) (out Tombstones) {
	for _, t := range list {
		rest := earlier.from(t.Lo)
		if len(rest) == 0 || rest[0].Seq != t.Seq || rest[0].Lo > t.Lo || rest[0].Hi < t.Hi {
			out = append(out, t)
		}
	}
	return out
}

// Horizon says which rows of one log are visible.
type Horizon struct {
	Log        LogID
	Within     Interval // the cutoff, and the bounds of a query
	Now        int64
	Tombstones Tombstones
}

// Hides reports whether a row is out of bounds, expired or deleted.
func (h *Horizon) Hides(r *Row) bool {
	if r.Expiry <= h.Now || !h.Within.Contains(r.TS) {
		return true
	}
	if len(h.Tombstones) == 0 {
		return false
	}
	rest := h.Tombstones.from(r.TS)
	return len(rest) > 0 && rest[0].Lo <= r.TS && r.Seq < rest[0].Seq
}

// visibility is what a summary tells about the rows of one log under a node.
type visibility int

const (
	hidden  visibility = iota // none is visible
	visible                   // all are, and the node holds no other log
	mixed                     // the node must be opened to tell
)

func (h *Horizon) visibilityOf(s *Summary, within Interval) visibility {
	bounds := s.bounds(h.Log)
	within = within.Intersect(bounds)
	if within.Empty() || s.MaxExpiry <= h.Now {
		return hidden
	}
	// covered holds while tombstones newer than all rows leave no gap up to next.
	covered := true
	touched := false
	next := within.Lo
	for _, t := range h.Tombstones.from(within.Lo) {
		if t.Lo > within.Hi {
			break
		}
		touched = touched || t.Seq > s.MinSeq
		covered = covered && t.Lo <= next && t.Seq > s.MaxSeq
		if covered && t.Hi >= within.Hi {
			return hidden
		}
		if touched && !covered {
			return mixed
		}
		next = t.Hi + 1
	}
	if touched || within != bounds || s.FirstLog != s.LastLog || s.MinExpiry <= h.Now {
		return mixed
	}
	return visible
}

func (h *Horizon) above(floor uint64) Interval {
	return Interval{max(h.Within.Lo, floor), h.Within.Hi}
}

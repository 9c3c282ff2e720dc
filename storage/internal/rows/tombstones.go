package rows

import (
	"iter"
	"slices"

	"github.com/tidwall/btree"
)

// Tombstone deletes the rows in an interval of a log whose sequence is below its own.
type Tombstone struct {
	Log LogID
	Interval
	Seq uint64
}

// Key identifies a tombstone among those of a store.
func (t Tombstone) Key() Key { return Key{t.Log, t.Lo} }

// Tombstones are those of all logs, in a tree. No two overlap. The zero value is empty.
type Tombstones struct{ tree *btree.BTreeG[Tombstone] }

// Copy returns a copy in constant time. Either may be changed afterwards, but only
// the one writer may make copies.
func (ts Tombstones) Copy() Tombstones {
	if ts.tree == nil {
		less := func(a, b Tombstone) bool { return a.Key().Less(b.Key()) }
		return Tombstones{btree.NewBTreeGOptions(less, btree.Options{Degree: 8, NoLocks: true})}
	}
	return Tombstones{ts.tree.Copy()}
}

// Len returns the number of tombstones.
func (ts Tombstones) Len() int {
	if ts.tree == nil {
		return 0
	}
	return ts.tree.Len()
}

func pivot(k Key) Tombstone { return Tombstone{Log: k.Log, Interval: Interval{Lo: k.Place}} }

// Get returns the tombstone that starts at a key.
func (ts Tombstones) Get(k Key) (t Tombstone, found bool) {
	if ts.tree == nil {
		return t, false
	}
	return ts.tree.Get(pivot(k))
}

// atOrBefore returns the last tombstone of k's log that starts no later than k.
func (ts Tombstones) atOrBefore(k Key) (t Tombstone, found bool) {
	ts.tree.Descend(pivot(k), func(candidate Tombstone) bool {
		t = candidate
		found = t.Log == k.Log
		return false
	})
	return t, found
}

// Between yields, in order, the tombstones that cover any key from first through last.
func (ts Tombstones) Between(first, last Key) iter.Seq[Tombstone] {
	return func(yield func(Tombstone) bool) {
		if ts.Len() == 0 {
			return
		}
		from := first
		if t, found := ts.atOrBefore(first); found && !t.Hi.Less(first.Place) {
			from = t.Key()
		}
		ts.tree.Ascend(pivot(from), func(t Tombstone) bool { return !last.Less(t.Key()) && yield(t) })
	}
}

// Overlapping yields, in order, the tombstones that cover any place in an interval of a log.
func (ts Tombstones) Overlapping(log LogID, within Interval) iter.Seq[Tombstone] {
	return ts.Between(Key{log, within.Lo}, Key{log, within.Hi})
}

// Overlaps reports whether Overlapping yields anything.
func (ts Tombstones) Overlaps(log LogID, within Interval) bool {
	if ts.Len() == 0 || within.Empty() {
		return false
	}
	t, found := ts.atOrBefore(Key{log, within.Hi})
	return found && !t.Hi.Less(within.Lo)
}

// around returns the tombstone that covers a key. If none does, it returns the gap
// between two as a tombstone that covers no row.
func (ts Tombstones) around(k Key) Tombstone {
	gap := Tombstone{Log: k.Log, Interval: Everything}
	if t, found := ts.atOrBefore(k); found {
		if !t.Hi.Less(k.Place) {
			return t
		}
		gap.Lo = t.Hi.Next()
	}
	ts.tree.Ascend(pivot(k), func(t Tombstone) bool {
		if t.Log == k.Log {
			gap.Hi = t.Lo.Previous()
		}
		return false
	})
	return gap
}

// Add lays t over the others, none of which is newer, and appends the keys at which
// anything has changed. The receiver must come from Copy.
func (ts Tombstones) Add(t Tombstone, changed []Key) []Key {
	for _, old := range slices.Collect(ts.Overlapping(t.Log, t.Interval)) {
		ts.tree.Delete(old)
		changed = append(changed, old.Key())
		if old.Lo.Less(t.Lo) {
			ts.tree.Set(Tombstone{t.Log, Interval{old.Lo, t.Lo.Previous()}, old.Seq})
		}
		if t.Hi.Less(old.Hi) {
			rest := Tombstone{t.Log, Interval{t.Hi.Next(), old.Hi}, old.Seq}
			ts.tree.Set(rest)
			changed = append(changed, rest.Key())
		}
	}
	ts.tree.Set(t)
	return append(changed, t.Key())
}

// Remove takes out what is left of t, and appends the keys of those parts. The
// receiver must come from Copy.
func (ts Tombstones) Remove(t Tombstone, changed []Key) []Key {
	for _, part := range slices.Collect(ts.Overlapping(t.Log, t.Interval)) {
		if part.Seq == t.Seq && t.Contains(part.Lo) && t.Contains(part.Hi) {
			ts.tree.Delete(part)
			changed = append(changed, part.Key())
		}
	}
	return changed
}

// Package hashtrie is a map from strings whose copies share what neither has changed.
//
// A B-tree can do the same, but a write to a random key then copies kilobytes of
// nodes after each copy of the map. Here it copies mostly one small leaf.
package hashtrie

import (
	"hash/maphash"
	"iter"
	"slices"
)

const (
	levelBits = 6
	fanOut    = 1 << levelBits
	// A leaf with more than maxLeafItems becomes a branch, while its hashes have bits left.
	maxLeafItems = 31
	hashBits     = 64
)

var seed = maphash.MakeSeed()

// Key is a string with its hash, which serves for any number of maps.
type Key struct {
	Text string
	hash uint64
}

// NewKey hashes a string.
func NewKey(text string) Key { return Key{text, maphash.String(seed, text)} }

// Keyed is a value that knows its key.
type Keyed interface {
	comparable
	Key() string
}

// Map holds values by their keys. The zero value is empty. Assigning a Map makes a
// copy, which is never changed provided that later writes name a new Edit.
type Map[V Keyed] struct{ root *node[V] }

// Edit names a series of writes between which no copy is made.
type Edit uint64

// node is a branch if it has kids, and otherwise a leaf.
type node[V Keyed] struct {
	edit  Edit // that made it, and may change it in place
	kids  *[fanOut]*node[V]
	items []item[V]
}

type item[V Keyed] struct {
	hash  uint64
	value V
}

// Get returns the value of a key, or the zero value.
func (m Map[V]) Get(k Key) (value V) {
	n := m.root
	for rest := k.hash; n != nil && n.kids != nil; rest >>= levelBits {
		n = n.kids[rest%fanOut]
	}
	if n == nil {
		return value
	}
	if i := n.find(k); i >= 0 {
		return n.items[i].value
	}
	return value
}

func (n *node[V]) find(k Key) int {
	for i := range n.items {
		if it := &n.items[i]; it.hash == k.hash && it.value.Key() == k.Text {
			return i
		}
	}
	return -1
}

// Set adds or replaces the value of a key.
func (m *Map[V]) Set(edit Edit, k Key, value V) {
	shift := 0
	slot := &m.root
	for own(slot, edit).kids != nil {
		slot = &(*slot).kids[k.hash>>shift%fanOut]
		shift += levelBits
	}
	n := *slot
	if i := n.find(k); i >= 0 {
		n.items[i].value = value
		return
	}
	n.items = append(n.items, item[V]{k.hash, value})
	if len(n.items) > maxLeafItems && shift < hashBits {
		*slot = n.split(shift)
	}
}

// own replaces a node with one that the edit may change, unless it is one.
func own[V Keyed](slot **node[V], edit Edit) *node[V] {
	old := *slot
	switch {
	case old == nil:
		*slot = newLeaf[V](edit, nil)
	case old.edit == edit:
	case old.kids != nil:
		*slot = newBranch(edit, *old.kids)
	default:
		*slot = newLeaf(edit, old.items)
	}
	return *slot
}

// newBranch allocates a node together with its kids.
func newBranch[V Keyed](edit Edit, kids [fanOut]*node[V]) *node[V] {
	b := &struct {
		node node[V]
		kids [fanOut]*node[V]
	}{kids: kids}
	b.node = node[V]{edit: edit, kids: &b.kids}
	return &b.node
}

// newLeaf allocates a node together with its items and room for one more, which saves a
// lookup one miss in the processor's cache.
func newLeaf[V Keyed](edit Edit, items []item[V]) (n *node[V]) {
	switch {
	case len(items) < 4:
		l := new(leaf[V, [4]item[V]])
		n = l.start(l.items[:0])
	case len(items) < 12:
		l := new(leaf[V, [12]item[V]])
		n = l.start(l.items[:0])
	case len(items) < 20:
		l := new(leaf[V, [20]item[V]])
		n = l.start(l.items[:0])
	default:
		l := new(leaf[V, [maxLeafItems + 1]item[V]])
		n = l.start(l.items[:0])
	}
	n.edit = edit
	n.items = append(n.items, items...)
	return n
}

type leaf[V Keyed, Items comparable] struct {
	node  node[V]
	items Items
}

func (l *leaf[V, Items]) start(items []item[V]) *node[V] {
	l.node.items = items
	return &l.node
}

func (n *node[V]) split(shift int) *node[V] {
	branch := newBranch(n.edit, [fanOut]*node[V]{})
	for _, it := range n.items {
		kid := own(&branch.kids[it.hash>>shift%fanOut], n.edit)
		kid.items = append(kid.items, it)
	}
	return branch
}

// Values yields the values in no particular order.
func (m Map[V]) Values() iter.Seq[V] {
	return func(yield func(V) bool) { m.root.walk(yield) }
}

func (n *node[V]) walk(yield func(V) bool) bool {
	switch {
	case n == nil:
		return true
	case n.kids != nil:
		return !slices.ContainsFunc(n.kids[:], func(kid *node[V]) bool { return !kid.walk(yield) })
	}
	return !slices.ContainsFunc(n.items, func(it item[V]) bool { return !yield(it.value) })
}

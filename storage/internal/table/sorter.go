package table

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"iter"
	"slices"
)

// Sorter puts keys with values in order. It copies them next to each other, and sorts
// them by their first bytes that differ, since chasing each key's pointer in every
// comparison takes several times as long.
type Sorter struct {
	data  []byte
	items []sortItem
	// common is the length of the prefix that all keys share.
	common int
}

type sortItem struct {
	head                 uint64 // the key's first bytes after the common prefix
	start                int
	keyBytes, valueBytes uint32
}

// Add copies a key and its value.
func (s *Sorter) Add(key string, value []byte) {
	if len(s.items) == 0 {
		s.common = len(key)
	}
	s.common = min(s.common, len(key))
	for len(s.items) > 0 && key[:s.common] != string(s.data[:s.common]) {
		s.common--
	}
	if len(s.items) == cap(s.items) { // doubling copies far less than append would
		s.items = slices.Grow(s.items, len(s.items))
		s.data = slices.Grow(s.data, len(s.data))
	}
	s.items = append(s.items, sortItem{start: len(s.data), keyBytes: uint32(len(key)), valueBytes: uint32(len(value))})
	s.data = append(append(s.data, key...), value...)
}

// Len returns the number of keys.
func (s *Sorter) Len() int { return len(s.items) }

// Bytes returns the memory in use.
func (s *Sorter) Bytes() int { return len(s.data) + 24*len(s.items) }

// Reset empties the sorter, and keeps its memory.
func (s *Sorter) Reset() {
	s.data = s.data[:0]
	s.items = s.items[:0]
}

func (s *Sorter) key(it *sortItem) []byte { return s.data[it.start:][:it.keyBytes] }

// Sorted yields the keys with their values. Equal keys come in the order in which they were added.
func (s *Sorter) Sorted() iter.Seq2[[]byte, []byte] {
	for i := range s.items {
		var head [8]byte
		copy(head[:], s.key(&s.items[i])[s.common:])
		s.items[i].head = binary.BigEndian.Uint64(head[:])
	}
	sortByHead(s.items)
	compare := func(a, b sortItem) int { return bytes.Compare(s.key(&a), s.key(&b)) }
	from := 0
	for from < len(s.items) {
		to := from + 1
		for to < len(s.items) && s.items[to].head == s.items[from].head {
			to++
		}
		if tied := s.items[from:to]; !slices.IsSortedFunc(tied, compare) {
			slices.SortFunc(tied, func(a, b sortItem) int { return cmp.Or(compare(a, b), cmp.Compare(a.start, b.start)) })
		}
		from = to
	}
	return func(yield func(key, value []byte) bool) {
		for i := range s.items {
			it := &s.items[i]
			if !yield(s.key(it), s.data[it.start+int(it.keyBytes):][:it.valueBytes]) {
				return
			}
		}
	}
}

// sortByHead is a radix sort, which is stable.
func sortByHead(items []sortItem) {
	var differing uint64
	for i := range items {
		differing |= items[i].head ^ items[0].head
	}
	from := items
	to := make([]sortItem, len(items))
	for shift := 0; shift < 64; shift += 8 {
		if byte(differing>>shift) == 0 {
			continue
		}
		var next [256]int
		for i := range from {
			next[byte(from[i].head>>shift)]++
		}
		start := 0
		for digit, count := range next {
			next[digit] = start
			start += count
		}
		for i := range from {
			digit := byte(from[i].head >> shift)
			to[next[digit]] = from[i]
			next[digit]++
		}
		from, to = to, from
	}
	copy(items, from)
}

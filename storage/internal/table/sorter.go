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
	slices.SortFunc(s.items, func(a, b sortItem) int {
		if a.head != b.head {
			return cmp.Compare(a.head, b.head)
		}
		return cmp.Or(bytes.Compare(s.key(&a), s.key(&b)), cmp.Compare(a.start, b.start))
	})
	return func(yield func(key, value []byte) bool) {
		for i := range s.items {
			it := &s.items[i]
			if !yield(s.key(it), s.data[it.start+int(it.keyBytes):][:it.valueBytes]) {
				return
			}
		}
	}
}

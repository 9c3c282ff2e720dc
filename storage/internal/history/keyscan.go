package history

import (
	"cmp"
	"slices"
)

// passBytes bounds the memory of a keyScan. It is more than the keys of the default memtables take.
const passBytes = 64 << 20

// keyScan is a cursor over the matching keys of blocks that no table covers: those in
// memory, at the ends of a range, or in a file of version 1. If the keys are too many to
// hold, it reads the blocks again for more.
type keyScan struct {
	search Search
	keysOf KeysOf
	blocks []locatedBlock

	least    string // of the next pass
	lastPass bool
	sorted   []string
	key      []byte
	err      error
}

func (s *keyScan) Key() []byte   { return s.key }
func (s *keyScan) Value() []byte { return nil }
func (s *keyScan) Err() error    { return s.err }

func (s *keyScan) Next() bool {
	if len(s.sorted) == 0 && !s.lastPass && s.err == nil {
		s.sorted, s.err = s.pass()
	}
	if len(s.sorted) == 0 {
		return false
	}
	s.key = append(s.key[:0], s.sorted[0]...)
	s.sorted = s.sorted[1:]
	return true
}

// pass returns as many of the least keys as fit.
func (s *keyScan) pass() (kept []string, err error) {
	s.lastPass = true
	var beyond string // the first key that did not fit
	var bytes int
	var keys []string
	for _, b := range s.blocks {
		if keys, err = s.appendKeys(keys[:0], b); err != nil {
			return nil, err
		}
		for _, key := range keys {
			if key >= s.least && (s.lastPass || key < beyond) && s.search.matches(key) {
				kept = append(kept, key)
				bytes += len(key) + keyBytes
			}
		}
		if bytes < passBytes {
			continue
		}
		slices.Sort(kept)
		kept = slices.Compact(kept)
		var fit int
		fit, bytes = fitting(kept, passBytes/2)
		if fit < len(kept) {
			s.lastPass = false
			beyond = kept[fit]
			kept = kept[:fit]
		}
	}
	s.least = beyond
	slices.Sort(kept)
	return slices.Compact(kept), nil
}

// fitting returns how many keys it takes to reach a limit, and their memory.
func fitting(keys []string, limit int) (n, bytes int) {
	for ; n < len(keys) && bytes < limit; n++ {
		bytes += len(keys[n]) + keyBytes
	}
	return n, bytes
}

func (s *keyScan) appendKeys(keys []string, b locatedBlock) ([]string, error) {
	q := &s.search
	if b.file == nil && b.First >= q.From && b.End() <= q.To {
		return append(keys, b.keys...), nil
	}
	var keysErr error
	_, err := b.visit(func(r Record) bool {
		if r.Number >= q.From && r.Number < q.To {
			keys, keysErr = s.keysOf(keys, r)
		}
		return keysErr == nil
	})
	return keys, cmp.Or(err, keysErr)
}

package history

import (
	"bytes"
	"cmp"
	"iter"
	"slices"
	"sort"
	"strings"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/table"
)

// maxSearchedKeys is the most keys of a section that Find looks up. A prefix with more is
// busy, and the blocks themselves lead to its first matches sooner.
const maxSearchedKeys = 2048

// Search asks about the transactions from From up to To that change one key, or
// unless it is Exact any key that starts with it.
type Search struct {
	From, To uint64
	Key      string
	Exact    bool
}

func (q *Search) matches(key string) bool {
	return key == q.Key || !q.Exact && strings.HasPrefix(key, q.Key)
}

// within passes on each stretch with blocks in the search's range, and which those are.
func (l Log) within(q *Search, yield func(s stretch, first, end int) bool) error {
	if q.From >= q.To {
		return nil
	}
	return l.stretches(func(s Span) bool { return s.End() > q.From }, func(s stretch, first int) bool {
		end := sort.Search(len(s.blocks), func(i int) bool { return s.blocks[i].First >= q.To })
		return first < end && yield(s, first, end) && end == len(s.blocks)
	})
}

// postings is a cursor over the keys of a section that match a search, and have
// changes in the blocks from first up to end.
type postings struct {
	table.Cursor
	prefix     []byte
	exact      bool
	first, end int
	// blocks are those that the key has changes in.
	blocks []int
}

func newPostings(s stretch, q *Search, first, end int) *postings {
	prefix := []byte(q.Key)
	return &postings{Cursor: s.keys.From(prefix), prefix: prefix, exact: q.Exact, first: first, end: end}
}

func (p *postings) Next() bool {
	p.blocks = p.blocks[:0]
	for len(p.blocks) == 0 {
		if !p.Cursor.Next() || !bytes.HasPrefix(p.Key(), p.prefix) || p.exact && len(p.Key()) > len(p.prefix) {
			return false
		}
		d := codec.NewDecoder(p.Value())
		var block uint64
		for d.Len() > 0 {
			block += d.Uint()
			if block >= uint64(p.first) && block < uint64(p.end) {
				p.blocks = append(p.blocks, int(block))
			}
		}
	}
	return true
}

// candidates returns which of the blocks from first up to end may hold a match.
func (s stretch) candidates(q *Search, first, end int) (blocks []int, err error) {
	if s.keys == nil || end-first == 1 {
		for i := first; i < end; i++ {
			if s.file != nil || slices.ContainsFunc(s.blocks[i].keys, q.matches) {
				blocks = append(blocks, i)
			}
		}
		return blocks, nil
	}
	seen := make([]bool, end-first)
	p := newPostings(s, q, first, end)
	for keys := 0; len(blocks) < len(seen) && p.Next(); keys++ {
		if keys == maxSearchedKeys {
			return stretch{file: s.file}.candidates(q, first, end)
		}
		for _, block := range p.blocks {
			if !seen[block-first] {
				seen[block-first] = true
				blocks = append(blocks, block)
			}
		}
	}
	slices.Sort(blocks)
	return blocks, p.Err()
}

// Find yields the records that match a search, and those that share a block with them.
func (l Log) Find(q Search) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		var failure error
		err := l.within(&q, func(s stretch, first, end int) bool {
			var blocks []int
			blocks, failure = s.candidates(&q, first, end)
			more := failure == nil
			for i := 0; i < len(blocks) && more; i++ {
				more, failure = locatedBlock{&s.blocks[blocks[i]], s.file}.visit(func(r Record) bool {
					return r.Number < q.From || r.Number < q.To && yield(r, nil)
				})
			}
			return more
		})
		if err := cmp.Or(err, failure); err != nil {
			yield(Record{}, err)
		}
	}
}

// Keys returns a cursor over the distinct keys that a search finds. It merges the
// sections' tables, and reads records only where those cannot tell.
func (l Log) Keys(q Search, keysOf KeysOf) (table.Cursor, error) {
	rest := &keyScan{search: q, keysOf: keysOf}
	var cursors []table.Cursor
	err := l.within(&q, func(s stretch, first, end int) bool {
		for first < end && (s.keys == nil || s.blocks[first].First < q.From) {
			rest.blocks = append(rest.blocks, locatedBlock{&s.blocks[first], s.file})
			first++
		}
		if first < end && s.blocks[end-1].End() > q.To {
			end--
			rest.blocks = append(rest.blocks, locatedBlock{&s.blocks[end], s.file})
		}
		if first < end {
			cursors = append(cursors, newPostings(s, &q, first, end))
		}
		return true
	})
	return table.Merge(append(cursors, rest)), err
}

package history

import (
	"fmt"
	"iter"
	"sort"
	"sync"

	"github.com/tidelogdb/tidelog/storage/codec"
)

var scratches = sync.Pool{New: func() any { return new([]byte) }}

// Log is a view of the whole history: files, then tails, the oldest first.
type Log struct {
	Files []*File
	Tails []*Tail
}

// Record is one transaction.
type Record struct {
	Number  uint64
	Instant int64
	Data    []byte
}

// locatedBlock is a block with the file that holds it, if any.
type locatedBlock struct {
	*Block
	file *File
}

// blocks yields the blocks from the first one that is wanted. All spans that
// follow a wanted one must be wanted.
func (l Log) blocks(wanted func(Span) bool) iter.Seq2[locatedBlock, error] {
	return func(yield func(locatedBlock, error) bool) {
		each := func(blocks []Block, file *File) bool {
			first := sort.Search(len(blocks), func(i int) bool { return wanted(blocks[i].Span) })
			for i := first; i < len(blocks); i++ {
				if !yield(locatedBlock{&blocks[i], file}, nil) {
					return false
				}
			}
			return true
		}
		firstFile := sort.Search(len(l.Files), func(i int) bool { return wanted(l.Files[i].Span) })
		for _, f := range l.Files[firstFile:] {
			blocks, err := f.Blocks()
			if err != nil {
				yield(locatedBlock{}, err)
				return
			}
			if !each(blocks, f) {
				return
			}
		}
		for _, t := range l.Tails {
			if !each(t.blocks, nil) {
				return
			}
			if t.open.Count > 0 && wanted(t.open.Span) && !yield(locatedBlock{Block: &t.open}, nil) {
				return
			}
		}
	}
}

func (b locatedBlock) load() ([]byte, error) {
	switch {
	case b.file != nil:
		span, records, err := b.file.read(b.extent)
		if err == nil && span != b.Span {
			err = b.file.reader.Locate(b.extent.Offset, fmt.Errorf("block does not match the index: %w", codec.ErrCorrupt))
		}
		return records, err
	case b.compressed != nil:
		d := codec.NewDecoder(b.compressed)
		return d.Decompress(nil), d.Err()
	}
	return b.records, nil
}

// From yields the records from the first that has at least the given number and
// the given instant. Their data stays valid.
func (l Log) From(number uint64, instant int64) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		for b, err := range l.blocks(func(s Span) bool { return s.End() > number && s.LastInstant >= instant }) {
			var records []byte
			if err == nil {
				records, err = b.load()
			}
			if err != nil {
				yield(Record{}, err)
				return
			}
			d := codec.NewDecoder(records)
			for n := b.First; n < b.End(); n++ {
				size := d.Fixed32()
				r := Record{Number: n, Instant: int64(d.Fixed64()), Data: d.Take(uint64(size))}
				if d.Err() != nil {
					yield(Record{}, fmt.Errorf("transaction %d: %w", n, d.Err()))
					return
				}
				if n >= number && r.Instant >= instant && !yield(r, nil) {
					return
				}
			}
		}
	}
}

// Bytes returns the size of the whole history.
func (l Log) Bytes() (bytes int64) {
	for _, f := range l.Files {
		bytes += f.reader.Size
	}
	for _, t := range l.Tails {
		bytes += t.bytes + t.open.Bytes()
	}
	return bytes
}

// Fit returns the first transaction of the longest suffix of whole blocks that
// takes at most so many bytes, or 0 if everything fits.
func (l Log) Fit(bytes int64) (uint64, error) {
	excess := l.Bytes() - bytes
	first := uint64(0)
	for len(l.Files) > 0 && excess >= l.Files[0].reader.Size {
		excess -= l.Files[0].reader.Size
		first = l.Files[0].End()
		l.Files = l.Files[1:]
	}
	for b, err := range l.blocks(func(Span) bool { return true }) {
		if err != nil || excess <= 0 {
			return first, err
		}
		excess -= b.Bytes()
		first = b.End()
	}
	return first, nil
}

package history

import (
	"fmt"
	"iter"
	"sort"
	"sync"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/table"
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

// stretch is consecutive blocks, with their index of keys if they have one.
type stretch struct {
	file   *File // nil in a tail
	blocks []Block
	keys   *table.Reader
}

// stretches yields the stretches from the first with a block that is wanted, and where
// that block is in it. All spans that follow a wanted one must be wanted.
func (l Log) stretches(wanted func(Span) bool, yield func(s stretch, first int) bool) error {
	each := func(s stretch) bool {
		first := sort.Search(len(s.blocks), func(i int) bool { return wanted(s.blocks[i].Span) })
		return first == len(s.blocks) || yield(s, first)
	}
	firstFile := sort.Search(len(l.Files), func(i int) bool { return wanted(l.Files[i].Span) })
	for _, f := range l.Files[firstFile:] {
		index, err := f.index()
		if err != nil {
			return err
		}
		blocks := index.blocks
		for _, section := range index.sections {
			if !each(stretch{f, blocks[:section.blocks], section.keys}) {
				return nil
			}
			blocks = blocks[section.blocks:]
		}
		if !each(stretch{file: f, blocks: blocks}) {
			return nil
		}
	}
	for _, t := range l.Tails {
		if !each(stretch{blocks: t.blocks}) || t.open.Count > 0 && !each(stretch{blocks: []Block{t.open}}) {
			return nil
		}
	}
	return nil
}

// blocks yields the blocks from the first one that is wanted.
func (l Log) blocks(wanted func(Span) bool) iter.Seq2[locatedBlock, error] {
	return func(yield func(locatedBlock, error) bool) {
		err := l.stretches(wanted, func(s stretch, first int) bool {
			for i := first; i < len(s.blocks); i++ {
				if !yield(locatedBlock{&s.blocks[i], s.file}, nil) {
					return false
				}
			}
			return true
		})
		if err != nil {
			yield(locatedBlock{}, err)
		}
	}
}

func (b locatedBlock) load() ([]byte, error) {
	switch {
	case b.file != nil:
		span, records, err := b.file.read(b.extent)
		if err == nil && span != b.Span {
			err = b.file.reader.Corrupt(b.extent.Offset, "block does not match the index")
		}
		return records, err
	case b.compressed != nil:
		d := codec.NewDecoder(b.compressed)
		return d.Decompress(nil), d.Err()
	}
	return b.records, nil
}

// visit passes a block's records on while use reports true, and returns whether it always did.
func (b locatedBlock) visit(use func(Record) bool) (bool, error) {
	records, err := b.load()
	if err != nil {
		return false, err
	}
	return visitRecords(b.Span, records, use)
}

func visitRecords(span Span, records []byte, use func(Record) bool) (bool, error) {
	d := codec.NewDecoder(records)
	for n := span.First; n < span.End(); n++ {
		size := d.Fixed32()
		r := Record{Number: n, Instant: int64(d.Fixed64()), Data: d.Take(uint64(size))}
		if d.Err() != nil {
			return false, fmt.Errorf("transaction %d: %w", n, d.Err())
		}
		if !use(r) {
			return false, nil
		}
	}
	return true, nil
}

// From yields the records from the first that has at least the given number and
// the given instant. Their data stays valid.
func (l Log) From(number uint64, instant int64) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		for b, err := range l.blocks(func(s Span) bool { return s.End() > number && s.LastInstant >= instant }) {
			more := false
			if err == nil {
				more, err = b.visit(func(r Record) bool { return r.Number < number || r.Instant < instant || yield(r, nil) })
			}
			if err != nil {
				yield(Record{}, err)
			}
			if !more {
				return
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
	var offset int64 // in the first file, whose tables of keys lie between its blocks
	for b, err := range l.blocks(func(Span) bool { return true }) {
		if err == nil && b.file != nil {
			excess -= max(b.extent.Offset-offset, 0)
			offset = b.extent.Offset + b.extent.Bytes
		}
		if err != nil || excess <= 0 {
			return first, err
		}
		excess -= b.Bytes()
		first = b.End()
	}
	return first, nil
}

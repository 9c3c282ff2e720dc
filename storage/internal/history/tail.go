// Package history keeps the commit log: one opaque record for each transaction,
// found by its number, its instant or the keys that it changed. Records gather in a Tail in memory, and a
// flush moves them to files. docs/formats.md gives the byte layout.
package history

import (
	"encoding/binary"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
)

// recordHeaderBytes covers a record's length and instant.
const recordHeaderBytes = 4 + 8

// keyBytes is the memory that a key takes in a block. Its text is shared with its log.
const keyBytes = 16

// Span describes consecutive transactions.
type Span struct {
	First, Count              uint64
	FirstInstant, LastInstant int64
}

// End returns the number that follows the last transaction.
func (s Span) End() uint64 { return s.First + s.Count }

func (s *Span) extend(next Span) {
	if s.Count == 0 {
		s.First = next.First
		s.FirstInstant = next.FirstInstant
	}
	s.Count += next.Count
	s.LastInstant = next.LastInstant
}

// Append appends the span's encoding.
func (s Span) Append(buf []byte) []byte {
	return codec.AppendUints(buf, s.First, s.Count, uint64(s.FirstInstant), uint64(s.LastInstant-s.FirstInstant))
}

// DecodeSpan reads what Span.Append wrote.
func DecodeSpan(d *codec.Decoder) Span {
	s := Span{First: d.Uint(), Count: d.Uint(), FirstInstant: int64(d.Uint())}
	s.LastInstant = s.FirstInstant + int64(d.Uint())
	return s
}

// Block is a group of records. Each block stands alone, so a read needs no other.
type Block struct {
	Span
	extent     blockfile.Extent // in a file, or
	compressed []byte           // in a tail, or
	records    []byte           // still open
	// keys are those that its records changed, while it is in a tail. Some may repeat.
	keys []string
}

// Bytes returns the size of the block as it is kept.
func (b *Block) Bytes() int64 { return b.extent.Bytes + int64(len(b.compressed)+len(b.records)) }

// Tail is the history that has not been flushed. It only appends, so a copy of
// the struct is a stable view.
type Tail struct {
	blocks []Block
	open   Block
	bytes  int64
	keys   int64 // in all blocks
	// pending is the open block's records followed by the one being written.
	pending []byte
}

// Bytes returns the memory in use.
func (t *Tail) Bytes() int64 { return t.bytes + int64(len(t.pending)) + t.keys*keyBytes }

// Blocks returns the closed blocks.
func (t *Tail) Blocks() []Block { return t.blocks }

// Begin starts a record. It ends the open block first if that is full or in an
// earlier window, so that files can be cut at window boundaries.
func (t *Tail) Begin(instant, windowMillis int64, blockBytes int) {
	if len(t.open.records) >= blockBytes || instant/windowMillis != t.open.FirstInstant/windowMillis {
		t.CloseBlock()
	}
	t.pending = append(t.pending, 0, 0, 0, 0) // the length, which End fills in
	t.pending = binary.LittleEndian.AppendUint64(t.pending, uint64(instant))
}

// Record returns the buffer to which the caller appends the record's contents.
func (t *Tail) Record() *[]byte { return &t.pending }

// Note says that the record changes a key.
func (t *Tail) Note(key string) {
	if n := len(t.open.keys); n == 0 || t.open.keys[n-1] != key {
		t.open.keys = append(t.open.keys, key)
		t.keys++
	}
}

// End completes the record.
func (t *Tail) End(number uint64, instant int64) {
	record := t.pending[len(t.open.records):]
	binary.LittleEndian.PutUint32(record, uint32(len(record)-recordHeaderBytes))
	t.open.extend(Span{First: number, Count: 1, FirstInstant: instant, LastInstant: instant})
	t.open.records = t.pending
}

// CloseBlock compresses the open block. It is called between records.
func (t *Tail) CloseBlock() {
	if t.open.Count == 0 {
		return
	}
	scratch := scratches.Get().(*[]byte)
	*scratch = codec.AppendCompressed((*scratch)[:0], t.open.records, codec.S2)
	t.blocks = append(t.blocks, Block{Span: t.open.Span, compressed: append([]byte(nil), *scratch...), keys: t.open.keys})
	t.bytes += int64(len(*scratch))
	scratches.Put(scratch)
	// The next block will be much like this one, and readers still hold its buffer.
	t.pending = make([]byte, 0, min(len(t.pending)+len(t.pending)/8, 1<<20))
	t.open = Block{keys: make([]string, 0, len(t.open.keys))}
}

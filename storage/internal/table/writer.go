// Package table reads and writes sorted tables of keys and values, as a part of a
// file of blocks. The directory of logs and the history's index of keys are made of
// them. docs/formats.md gives the byte layout.
package table

import (
	"encoding/binary"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
)

const (
	// blockBytes is the size, before compression, that ends a block.
	blockBytes = 4 << 10
	// Every restartInterval-th key of a block is spelled in full, so that a search can start there.
	restartInterval = 16
	restartBytes    = 2
)

// Sink takes the blocks of a table.
type Sink interface {
	Block(data []byte) blockfile.Extent
}

// Writer writes one table.
type Writer struct {
	out      Sink
	compress func(buf, raw []byte) []byte

	entries  []byte
	restarts []byte
	count    int // of the entries in the block
	last     []byte

	packed, index []byte
}

// NewWriter returns a writer that packs each block with compress.
func NewWriter(out Sink, compress func(buf, raw []byte) []byte) *Writer {
	return &Writer{out: out, compress: compress}
}

// Add appends a key that sorts after all before it.
func (w *Writer) Add(key, value []byte) {
	shared := 0
	if w.count%restartInterval == 0 {
		w.restarts = binary.LittleEndian.AppendUint16(w.restarts, uint16(len(w.entries)))
	} else {
		for shared < min(len(key), len(w.last)) && key[shared] == w.last[shared] {
			shared++
		}
	}
	w.entries = binary.AppendUvarint(w.entries, uint64(shared))
	w.entries = codec.AppendBytes(w.entries, key[shared:])
	w.entries = codec.AppendBytes(w.entries, value)
	w.last = append(w.last[:0], key...)
	w.count++
	if len(w.entries) >= blockBytes {
		w.endBlock()
	}
}

func (w *Writer) endBlock() {
	if w.count == 0 {
		return
	}
	w.entries = append(w.entries, w.restarts...)
	w.entries = binary.LittleEndian.AppendUint16(w.entries, uint16(len(w.restarts)/restartBytes))
	w.packed = w.compress(w.packed[:0], w.entries)
	written := w.out.Block(w.packed)
	w.index = codec.AppendBytes(w.index, w.last)
	w.index = written.Append(w.index)
	w.entries = w.entries[:0]
	w.restarts = w.restarts[:0]
	w.count = 0
}

// Finish writes the table's index, and returns where that is.
func (w *Writer) Finish() blockfile.Extent {
	w.endBlock()
	return w.out.Block(w.index)
}

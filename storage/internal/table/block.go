package table

import (
	"bytes"
	"encoding/binary"

	"github.com/tidelogdb/tidelog/storage/codec"
)

// block is a decompressed block.
type block struct {
	entries, restarts []byte
	offset            int64 // in the file
}

func decodeBlock(d *codec.Decoder, offset int64) *block {
	raw := d.Decompress(nil)
	end := len(raw) - restartBytes
	if end < 0 {
		d.Fail("block has no restart points")
		return nil
	}
	start := end - restartBytes*int(binary.LittleEndian.Uint16(raw[end:]))
	if start <= 0 || start == end {
		d.Fail("bad number of restart points")
		return nil
	}
	return &block{entries: raw[:start], restarts: raw[start:end], offset: offset}
}

// restart returns the entries from a restart point on.
func (b *block) restart(i int) []byte {
	return b.entries[min(int(binary.LittleEndian.Uint16(b.restarts[restartBytes*i:])), len(b.entries)):]
}

// startsAfter reports whether the first of the entries at a restart point has a later key.
func startsAfter(entries, key []byte) bool {
	entries = entries[min(1, len(entries)):] // it shares nothing
	length, width := binary.Uvarint(entries)
	entries = entries[max(width, 0):]
	return bytes.Compare(entries[:min(length, uint64(len(entries)))], key) > 0
}

// blockCursor walks the entries of one block.
type blockCursor struct {
	rest       codec.Decoder
	key, value []byte
}

// next reports whether there was another entry, and a sound one.
func (c *blockCursor) next() bool {
	if c.rest.Len() == 0 {
		return false
	}
	shared := c.rest.Uint()
	if shared > uint64(len(c.key)) {
		c.rest.Fail("key shares more than there was before it")
		return false
	}
	c.key = append(c.key[:shared], c.rest.Bytes()...)
	c.value = c.rest.Bytes()
	return c.rest.Err() == nil
}

// seek moves to the first entry of a block at or after a key, and reports whether there is one.
func (c *blockCursor) seek(b *block, key []byte) bool {
	// The block is seldom in the processor's cache. Unlike a binary search, this lets
	// it fetch the few restart points side by side.
	at := 0
	for restartBytes*(at+1) < len(b.restarts) && !startsAfter(b.restart(at+1), key) {
		at++
	}
	c.rest = *codec.NewDecoder(b.restart(at))
	c.key = c.key[:0]
	for c.next() {
		if bytes.Compare(c.key, key) >= 0 {
			return true
		}
	}
	return false
}

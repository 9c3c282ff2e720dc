package journal

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Base is the store that a journal drains into, as the reader needs to know it.
type Base struct {
	Owner string
	Epoch uint64
	// Last is the index of its last entry, or 0 if it has none. An epoch must begin
	// whenever Last is about to fall.
	Last uint64
}

// Contents is what a journal holds beyond its Base.
type Contents struct {
	// Entries come right after those of the base.
	Entries []*raft.Log

	head head
	tail tail
}

// Read verifies a journal, and changes nothing.
func Read(fsys vfs.FS, path string, base Base) (Contents, error) {
	file, err := vfs.ReadFile(fsys, path)
	if errors.Is(err, fs.ErrNotExist) {
		return Contents{}, fmt.Errorf("%s is missing: %w", path, codec.ErrCorrupt)
	}
	if err != nil {
		return Contents{}, err
	}
	c, err := decode(file, base)
	if err != nil {
		return Contents{}, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

func decode(file []byte, base Base) (c Contents, err error) {
	c.head, err = decodeHead(file)
	if err != nil {
		return c, err
	}
	if c.head.owner != base.Owner {
		return c, fmt.Errorf("it belongs to node %q, not to %s: %w", c.head.owner, base.Owner, codec.ErrCorrupt)
	}
	records, err := c.head.liveRecords(file, base)
	if err != nil {
		return c, err
	}
	c.tail = newTail(base.Epoch)
	for i, r := range records {
		entries, err := r.entries()
		if err != nil {
			return c, fmt.Errorf("batch %d: %w", r.number, err)
		}
		if r.first == 0 || i > 0 && r.first != c.tail.next {
			return c, fmt.Errorf("batch %d starts at entry %d, not at %d: %w", r.number, r.first, c.tail.next, codec.ErrCorrupt)
		}
		c.tail.advance(&r, len(entries))
		c.Entries = append(c.Entries, slices.DeleteFunc(entries, func(e *raft.Log) bool { return e.Index <= base.Last })...)
	}
	return c, nil
}

// liveRecords returns the records from the one that joins the base up to the newest.
//
// A batch is written only after the one before it was synced. So the newest sound record
// proves that all before it were whole, and only what comes after it can be a torn tail.
func (h head) liveRecords(file []byte, base Base) (live []record, err error) {
	byNumber := map[uint64]record{}
	var newest uint64
	for offset := blockBytes; offset < len(file); offset += blockBytes {
		switch r, sound := h.recordAt(file, offset); {
		case !sound || r.epoch < base.Epoch:
		case r.epoch > base.Epoch:
			return nil, fmt.Errorf("it is in epoch %d, and the Raft log only in %d: %w", r.epoch, base.Epoch, codec.ErrCorrupt)
		default:
			byNumber[r.number] = r
			newest = max(newest, r.number)
		}
	}
	for number := newest; number > 0; number-- {
		r, found := byNumber[number]
		if !found {
			return nil, fmt.Errorf("batch %d of %d is damaged: %w", number, newest, codec.ErrCorrupt)
		}
		live = append(live, r)
		if base.Last != 0 && r.first <= base.Last+1 {
			break
		}
		if base.Last != 0 && number == 1 {
			return nil, fmt.Errorf("it starts at entry %d, and the Raft log ends at %d: %w", r.first, base.Last, codec.ErrCorrupt)
		}
	}
	slices.Reverse(live)
	return live, nil
}

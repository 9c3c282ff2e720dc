package table

import (
	"bytes"
	"sort"
	"sync"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
)

// indexEntryBytes is the memory that an indexEntry takes.
const indexEntryBytes = 56

// Reader reads one table, lazily.
type Reader struct {
	file        blockfile.Reader
	indexExtent blockfile.Extent
	caches      Caches
	index       cache.Slot[[]indexEntry]
}

// Caches say where a reader keeps what it has read.
type Caches struct{ Index, Blocks *cache.Cache }

type indexEntry struct {
	lastKey []byte
	extent  blockfile.Extent
	block   cache.Slot[block]
}

// NewReader returns a reader of the table whose index lies at an extent. It does no I/O yet.
func NewReader(file blockfile.Reader, index blockfile.Extent, caches Caches) *Reader {
	return &Reader{file: file, indexExtent: index, caches: caches}
}

func (r *Reader) loadIndex() ([]indexEntry, error) {
	if cached := r.index.Get(); cached != nil {
		return *cached, nil
	}
	var entries []indexEntry
	err := r.file.Decode(r.indexExtent, nil, func(d *codec.Decoder) {
		for d.Len() > 0 {
			entries = append(entries, indexEntry{lastKey: d.Bytes(), extent: blockfile.DecodeExtent(d)})
		}
	})
	if err != nil {
		return nil, err
	}
	r.index.Put(r.caches.Index, &entries, int(r.indexExtent.Bytes)+cap(entries)*indexEntryBytes)
	return entries, nil
}

// blocksFrom returns the blocks from the one that can hold a key on.
func (r *Reader) blocksFrom(key []byte) ([]indexEntry, error) {
	entries, err := r.loadIndex()
	first := sort.Search(len(entries), func(i int) bool { return bytes.Compare(entries[i].lastKey, key) >= 0 })
	return entries[first:], err
}

var scratches = sync.Pool{New: func() any { return new([2 * blockBytes]byte) }}

// load returns a block, and leaves the cache as it is.
func (r *Reader) load(e *indexEntry) (b *block, err error) {
	scratch := scratches.Get().(*[2 * blockBytes]byte)
	defer scratches.Put(scratch)
	err = r.file.Decode(e.extent, scratch[:], func(d *codec.Decoder) { b = decodeBlock(d, e.extent.Offset) })
	return b, err
}

func (r *Reader) loadCached(e *indexEntry) (*block, error) {
	if b := e.block.Get(); b != nil {
		return b, nil
	}
	b, err := r.load(e)
	if err == nil {
		e.block.Put(r.caches.Blocks, b, cap(b.entries))
	}
	return b, err
}

// Get returns the value of a key, which stays valid.
func (r *Reader) Get(key []byte) (value []byte, found bool, err error) {
	entries, err := r.blocksFrom(key)
	if len(entries) == 0 {
		return nil, false, err
	}
	b, err := r.loadCached(&entries[0])
	if err != nil {
		return nil, false, err
	}
	return r.find(b, key)
}

var blockCursors = sync.Pool{New: func() any { return new(blockCursor) }}

func (r *Reader) find(b *block, key []byte) (value []byte, found bool, err error) {
	c := blockCursors.Get().(*blockCursor)
	defer blockCursors.Put(c)
	if c.seek(b, key) && bytes.Equal(c.key, key) {
		return c.value, true, nil
	}
	return nil, false, r.file.Locate(b.offset, c.rest.Err())
}

// Finder looks up keys that lie close together. It holds the one block that it read
// last, and fills no cache.
type Finder struct {
	reader *Reader
	block  *block
}

// Finder returns a Finder, for one goroutine.
func (r *Reader) Finder() *Finder { return &Finder{reader: r} }

// Get is like Reader.Get.
func (f *Finder) Get(key []byte) (value []byte, found bool, err error) {
	entries, err := f.reader.blocksFrom(key)
	if len(entries) == 0 {
		return nil, false, err
	}
	if f.block == nil || f.block.offset != entries[0].extent.Offset {
		if f.block, err = f.reader.load(&entries[0]); err != nil {
			return nil, false, err
		}
	}
	return f.reader.find(f.block, key)
}

// From returns a cursor before the first key at or after the given one. Only the
// block with that key goes into the cache, so a long walk evicts nothing.
func (r *Reader) From(key []byte) Cursor {
	c := &tableCursor{reader: r, from: key}
	c.blocks, c.err = r.blocksFrom(key)
	return c
}

type tableCursor struct {
	blockCursor
	reader *Reader
	from   []byte
	block  *block       // nil at the start
	blocks []indexEntry // still to read
	err    error
}

func (c *tableCursor) Next() bool {
	found := c.err == nil && c.next()
	for !found && c.Err() == nil && len(c.blocks) > 0 {
		load := c.reader.load
		if c.block == nil {
			load = c.reader.loadCached
		}
		c.block, c.err = load(&c.blocks[0])
		c.blocks = c.blocks[1:]
		found = c.err == nil && c.seek(c.block, c.from)
	}
	return found
}

func (c *tableCursor) Key() []byte   { return c.key }
func (c *tableCursor) Value() []byte { return c.value }

func (c *tableCursor) Err() error {
	if c.err != nil || c.block == nil {
		return c.err
	}
	return c.reader.file.Locate(c.block.offset, c.rest.Err())
}

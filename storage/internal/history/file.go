package history

import (
	"sync"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/table"
)

// Format is the format of a history file. Version 1 has no index of keys.
var Format = codec.Format{Magic: "TLHS", Version: 2}

// Fixed sizes: the block after the header that gives the file's window and first
// transaction, and the block that starts each frame.
const (
	preambleBytes = 3*8 + codec.ChecksumBytes
	prefixBytes   = 4 + codec.ChecksumBytes
)

// A frame is a block behind its size and kind, so that a file can be read without its index.
type frameKind uint32

const (
	recordsFrame frameKind = iota
	tableFrame
	sectionFrame

	frameSizeBits = 30
)

// File is one state of a history file. Appending makes a new File, and leaves
// the bytes of earlier ones as they are.
type File struct {
	Span
	Sealed  bool
	reader  blockfile.Reader
	version uint32
	cache   *cache.Cache
	index   func() (index, error)
}

// index says where a file's blocks are.
type index struct {
	blocks   []Block
	sections []section
}

// section is a table that gives, for each key, which of some blocks have changes to
// it. Its blocks follow those of the section before.
type section struct {
	blocks int
	extent blockfile.Extent // of the table's index
	keys   *table.Reader
}

func (s section) append(buf []byte) []byte {
	return s.extent.Append(codec.AppendUints(buf, uint64(s.blocks)))
}

// Open returns the file that a manifest describes. It does no I/O yet.
func Open(r blockfile.Reader, version uint32, span Span, sealed bool, c *cache.Cache) *File {
	f := &File{Span: span, Sealed: sealed, reader: r, version: version, cache: c}
	if sealed {
		f.index = sync.OnceValues(f.readIndex)
	} else {
		f.index = sync.OnceValues(f.scan)
	}
	return f
}

// Bytes returns the size of the file in this state.
func (f *File) Bytes() int64 { return f.reader.Size }

func (f *File) openTable(index blockfile.Extent) *table.Reader {
	return table.NewReader(f.reader, index, table.Caches{Index: f.cache, Blocks: f.cache})
}

// decodeSection reads a section that follows so many indexed blocks of x, and returns their new number.
func (f *File) decodeSection(d *codec.Decoder, x *index, indexed int) int {
	blocks := d.Uint()
	extent := blockfile.DecodeExtent(d)
	if blocks > uint64(len(x.blocks)-indexed) {
		d.Fail("section has more blocks than the file")
		return indexed
	}
	x.sections = append(x.sections, section{int(blocks), extent, f.openTable(extent)})
	return indexed + int(blocks)
}

func (f *File) readIndex() (x index, err error) {
	err = f.reader.Index(func(d *codec.Decoder) {
		count := d.Len()
		if f.version > 1 {
			count = d.Count()
		}
		for len(x.blocks) < count && d.Len() > 0 {
			x.blocks = append(x.blocks, Block{Span: DecodeSpan(d), extent: blockfile.DecodeExtent(d)})
		}
		indexed := 0
		for d.Len() > 0 {
			indexed = f.decodeSection(d, &x, indexed)
		}
	})
	return x, err
}

// scan rebuilds the index of a file that was not sealed. On an error it also
// returns the blocks before the damage.
func (f *File) scan() (x index, err error) {
	if _, err := f.reader.Block(blockfile.Extent{Offset: codec.HeaderBytes, Bytes: preambleBytes}, nil); err != nil {
		return x, err
	}
	indexed := 0
	offset := int64(codec.HeaderBytes + preambleBytes)
	for offset < f.reader.Size {
		var prefix uint32
		err := f.reader.Decode(blockfile.Extent{Offset: offset, Bytes: prefixBytes}, nil, func(d *codec.Decoder) { prefix = d.Fixed32() })
		if err != nil {
			return x, err
		}
		b := Block{extent: blockfile.Extent{Offset: offset + prefixBytes, Bytes: int64(prefix & (1<<frameSizeBits - 1))}}
		switch frameKind(prefix >> frameSizeBits) {
		case recordsFrame:
			if b.Span, _, err = f.read(b.extent); err == nil {
				x.blocks = append(x.blocks, b)
			}
		case tableFrame:
			_, err = f.reader.Block(b.extent, nil)
		case sectionFrame:
			err = f.reader.Decode(b.extent, nil, func(d *codec.Decoder) { indexed = f.decodeSection(d, &x, indexed) })
		default:
			err = f.reader.Corrupt(offset, "unknown kind of frame")
		}
		if err != nil {
			return x, err
		}
		offset = b.extent.Offset + b.extent.Bytes
	}
	return x, nil
}

func (f *File) read(e blockfile.Extent) (span Span, records []byte, err error) {
	err = f.reader.Decode(e, nil, func(d *codec.Decoder) {
		span = DecodeSpan(d)
		records = d.Decompress(nil)
	})
	return span, records, err
}

// Inspect reads all of a file for which there is no manifest.
func Inspect(r blockfile.Reader, version uint32) (*File, error) {
	f := Open(r, version, Span{}, true, cache.Unbounded())
	sealed, err := f.index()
	f.Sealed = err == nil && len(sealed.blocks) > 0
	if f.Sealed {
		end, err := r.IndexExtent()
		if err != nil {
			return f, err
		}
		f.reader.Size = end.Offset
	}
	scanned, err := f.scan()
	for _, b := range scanned.blocks {
		f.extend(b.Span)
	}
	if err == nil && f.Sealed && (len(scanned.blocks) != len(sealed.blocks) || len(scanned.sections) != len(sealed.sections)) {
		err = r.Corrupt(f.reader.Size, "index does not match the blocks")
	}
	return f, err
}

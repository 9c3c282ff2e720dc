package history

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
)

// Format is the format of a history file.
var Format = codec.Format{Magic: "TLHS", Version: 1}

// Fixed sizes: the block after the header that gives the file's window and first
// transaction, and the block that precedes each block of records with its size.
const (
	preambleBytes = 3*8 + codec.ChecksumBytes
	prefixBytes   = 4 + codec.ChecksumBytes
)

// File is one state of a history file. Appending makes a new File, and leaves
// the bytes of earlier ones as they are.
type File struct {
	Span
	Sealed bool
	reader blockfile.Reader
	// Blocks returns the sparse index.
	Blocks func() ([]Block, error)
}

// Open returns the file that a manifest describes. It does no I/O yet.
func Open(r blockfile.Reader, span Span, sealed bool) *File {
	f := &File{Span: span, Sealed: sealed, reader: r}
	if sealed {
		f.Blocks = sync.OnceValues(f.readIndex)
	} else {
		f.Blocks = sync.OnceValues(f.scan)
	}
	return f
}

func (f *File) readIndex() (blocks []Block, err error) {
	err = f.reader.Index(Format, func(d *codec.Decoder) {
		for d.Len() > 0 {
			blocks = append(blocks, Block{Span: DecodeSpan(d), extent: blockfile.DecodeExtent(d)})
		}
	})
	return blocks, err
}

// scan rebuilds the index of a file that was not sealed. On an error it also
// returns the blocks before the damage.
func (f *File) scan() (blocks []Block, err error) {
	if err := f.reader.CheckHeader(Format); err != nil {
		return nil, err
	}
	if _, err := f.reader.Block(blockfile.Extent{Offset: codec.HeaderBytes, Bytes: preambleBytes}, nil); err != nil {
		return nil, err
	}
	offset := int64(codec.HeaderBytes + preambleBytes)
	for offset < f.reader.Size {
		b := Block{extent: blockfile.Extent{Offset: offset + prefixBytes}}
		err := f.reader.Decode(blockfile.Extent{Offset: offset, Bytes: prefixBytes}, nil, func(d *codec.Decoder) {
			b.extent.Bytes = int64(d.Fixed32())
		})
		if err != nil {
			return blocks, err
		}
		if b.Span, _, err = f.read(b.extent); err != nil {
			return blocks, err
		}
		blocks = append(blocks, b)
		offset = b.extent.Offset + b.extent.Bytes
	}
	return blocks, nil
}

func (f *File) read(e blockfile.Extent) (span Span, records []byte, err error) {
	err = f.reader.Decode(e, nil, func(d *codec.Decoder) {
		span = DecodeSpan(d)
		records = d.Decompress(nil)
	})
	return span, records, err
}

// Inspect reads all of a file for which there is no manifest.
func Inspect(r blockfile.Reader) (*File, error) {
	f := Open(r, Span{}, true)
	indexed, err := f.Blocks()
	f.Sealed = err == nil && len(indexed) > 0
	if f.Sealed {
		last := indexed[len(indexed)-1].extent
		f.reader.Size = last.Offset + last.Bytes
	}
	blocks, err := f.scan()
	for _, b := range blocks {
		f.extend(b.Span)
	}
	if err == nil && f.Sealed && len(blocks) != len(indexed) {
		err = r.Locate(f.reader.Size, fmt.Errorf("index does not match the blocks: %w", codec.ErrCorrupt))
	}
	return f, err
}

// Appender adds blocks to a file.
type Appender struct {
	Span
	Out    *blockfile.Writer
	blocks []Block
	buf    []byte
}

// Create starts a file for the window in which its first block lies.
func Create(out *blockfile.Writer, first Span, windowMillis int64) *Appender {
	out.Header(Format)
	var preamble []byte
	windowStart := first.FirstInstant / windowMillis * windowMillis
	for _, n := range []uint64{uint64(windowStart), uint64(windowMillis), first.First} {
		preamble = binary.LittleEndian.AppendUint64(preamble, n)
	}
	out.Block(preamble)
	return &Appender{Out: out}
}

// Continue appends to a file that is not sealed.
func (f *File) Continue(out *blockfile.Writer) (*Appender, error) {
	blocks, err := f.Blocks()
	return &Appender{Span: f.Span, Out: out, blocks: slices.Clip(blocks)}, err
}

// Add appends the block that follows the file's last.
func (a *Appender) Add(b Block) {
	a.buf = append(b.Append(a.buf[:0]), b.compressed...)
	a.Out.Block(binary.LittleEndian.AppendUint32(nil, uint32(len(a.buf)+codec.ChecksumBytes)))
	written := a.Out.Block(a.buf)
	a.blocks = append(a.blocks, Block{Span: b.Span, extent: written})
	a.extend(b.Span)
}

// Finish syncs the file, after sealing it with its index if asked to, and
// returns its new state. r reads the file; its size is filled in.
func (a *Appender) Finish(r blockfile.Reader, seal bool) (*File, error) {
	if seal {
		var index []byte
		for _, b := range a.blocks {
			index = b.Append(index)
			index = b.extent.Append(index)
		}
		a.Out.Index(index)
	}
	r.Size = a.Out.Size()
	f := Open(r, a.Span, seal)
	blocks := a.blocks
	if !seal {
		f.Blocks = func() ([]Block, error) { return blocks, nil }
	}
	return f, a.Out.Sync()
}

package history

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/table"
)

// maxPostingBytes bounds the memory in which a section is sorted.
const maxPostingBytes = 32 << 20

// Appender adds blocks to a file.
type Appender struct {
	Span
	Out    *blockfile.Writer
	effort press.Effort
	index  index
	buf    []byte

	// The section to come.
	blocks int
	// postings has, for each key of each block, the block's number in the section.
	postings table.Sorter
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

// Continue appends to a file of the latest version that is not sealed.
func (f *File) Continue(out *blockfile.Writer) (*Appender, error) {
	x, err := f.index()
	return &Appender{Span: f.Span, Out: out, index: index{slices.Clip(x.blocks), slices.Clip(x.sections)}}, err
}

// frames writes blocks as frames of one kind.
type frames struct {
	out  *blockfile.Writer
	kind frameKind
}

func (f frames) Block(data []byte) blockfile.Extent {
	f.out.Block(binary.LittleEndian.AppendUint32(nil, uint32(f.kind)<<frameSizeBits|uint32(len(data)+codec.ChecksumBytes)))
	return f.out.Block(data)
}

// Add appends a closed block of a tail, which follows the file's last.
func (a *Appender) Add(b Block) {
	a.buf = append(b.Append(a.buf[:0]), b.compressed...)
	written := frames{a.Out, recordsFrame}.Block(a.buf)
	a.index.blocks = append(a.index.blocks, Block{Span: b.Span, extent: written})
	a.extend(b.Span)
	number := binary.LittleEndian.AppendUint32(nil, uint32(a.blocks))
	for _, key := range b.keys {
		a.postings.Add(key, number)
	}
	a.blocks++
	if a.postings.Bytes() >= maxPostingBytes {
		a.endSection()
	}
}

func (a *Appender) endSection() {
	if a.blocks == 0 {
		return
	}
	w := table.NewWriter(frames{a.Out, tableFrame}, a.effort.Append)
	var last, blocks []byte
	var previous uint32
	for key, number := range a.postings.Sorted() {
		if len(blocks) > 0 && !bytes.Equal(key, last) {
			w.Add(last, blocks)
			blocks = blocks[:0]
			previous = 0
		}
		if block := binary.LittleEndian.Uint32(number); block != previous || len(blocks) == 0 {
			blocks = binary.AppendUvarint(blocks, uint64(block-previous))
			previous = block
		}
		last = key
	}
	if len(blocks) > 0 {
		w.Add(last, blocks)
	}
	s := section{blocks: a.blocks, extent: w.Finish()}
	frames{a.Out, sectionFrame}.Block(s.append(nil))
	a.index.sections = append(a.index.sections, s)
	a.blocks = 0
	a.postings.Reset()
}

// Finish syncs the file, after sealing it with its index if asked to, and
// returns its new state. r reads the file; its size is filled in.
func (a *Appender) Finish(r blockfile.Reader, seal bool, c *cache.Cache) (*File, error) {
	a.endSection()
	x := a.index
	if seal {
		a.Out.Index(x.encode())
	}
	r.Size = a.Out.Size()
	f := Open(r, Format.Version, a.Span, seal, c)
	if !seal {
		for i := range x.sections {
			if s := &x.sections[i]; s.keys == nil {
				s.keys = f.openTable(s.extent)
			}
		}
		f.index = func() (index, error) { return x, nil }
	}
	return f, a.Out.Sync()
}

func (x index) encode() []byte {
	buf := codec.AppendUints(nil, uint64(len(x.blocks)))
	for _, b := range x.blocks {
		buf = b.Append(buf)
		buf = b.extent.Append(buf)
	}
	for _, s := range x.sections {
		buf = s.append(buf)
	}
	return buf
}

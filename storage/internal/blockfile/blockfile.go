// Package blockfile reads and writes files made of checksummed blocks. Such a
// file starts with a header and ends with a trailer that locates its index.
package blockfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

const (
	trailerBytes = 4 + codec.ChecksumBytes
	bufferBytes  = 256 << 10
	// syncBytes paces writeback: one large sync at the end of a file would hold
	// up the Raft log's syncs on the same disk.
	syncBytes = 4 << 20
)

// Extent locates a block, its checksum included.
type Extent struct{ Offset, Bytes int64 }

// Append appends the extent's encoding.
func (e Extent) Append(buf []byte) []byte {
	return codec.AppendUints(buf, uint64(e.Offset), uint64(e.Bytes))
}

// DecodeExtent reads what Extent.Append wrote.
func DecodeExtent(d *codec.Decoder) Extent { return Extent{int64(d.Uint()), int64(d.Uint())} }

// Writer appends to a file. It remembers its first error until Sync.
type Writer struct {
	file     vfs.File
	buf      []byte
	written  int64
	unsynced int
	checksum uint32
	err      error
}

// NewWriter continues a file that has the given size and checksum.
func NewWriter(file vfs.File, size int64, checksum uint32) *Writer {
	return &Writer{file: file, written: size, checksum: checksum}
}

// Size returns the size of the file, with what is buffered.
func (w *Writer) Size() int64 { return w.written + int64(len(w.buf)) }

// Checksum returns the checksum of the whole file, as of the last Sync.
func (w *Writer) Checksum() uint32 { return w.checksum }

// Err returns the first error.
func (w *Writer) Err() error { return w.err }

// Header starts the file.
func (w *Writer) Header(format codec.Format) { w.buf = format.AppendHeader(w.buf) }

// Block appends data and its checksum.
func (w *Writer) Block(data []byte) Extent {
	e := Extent{w.Size(), int64(len(data) + codec.ChecksumBytes)}
	w.buf = codec.Seal(append(w.buf, data...), len(w.buf))
	if len(w.buf) >= bufferBytes {
		w.flushBuffer()
	}
	return e
}

// Index ends the file with its index block and the trailer.
func (w *Writer) Index(index []byte) {
	written := w.Block(index)
	w.Block(binary.LittleEndian.AppendUint32(nil, uint32(written.Bytes)))
}

func (w *Writer) flushBuffer() {
	if w.err == nil {
		_, w.err = w.file.WriteAt(w.buf, w.written)
	}
	w.unsynced += len(w.buf)
	if w.err == nil && w.unsynced >= syncBytes {
		w.unsynced = 0
		w.err = w.file.Sync()
	}
	w.checksum = codec.Checksum(w.checksum, w.buf)
	w.written += int64(len(w.buf))
	w.buf = w.buf[:0]
}

// Sync makes all that was appended durable.
func (w *Writer) Sync() error {
	w.flushBuffer()
	if w.err == nil {
		w.err = w.file.Sync()
	}
	return w.err
}

// Reader reads blocks. Its errors name the file and the offset.
type Reader struct {
	File io.ReaderAt
	Path string
	Size int64
}

// Locate adds the file and an offset to an error, if there is one.
func (r Reader) Locate(offset int64, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s, offset %d: %w", r.Path, offset, err)
}

// Corrupt returns an error for bytes that match their checksum and still make no sense.
func (r Reader) Corrupt(offset int64, cause string) error {
	return r.Locate(offset, fmt.Errorf("%s: %w", cause, codec.ErrCorrupt))
}

// Raw reads bytes without verifying them, into scratch if they fit.
func (r Reader) Raw(e Extent, scratch []byte) ([]byte, error) {
	if e.Offset < 0 || e.Bytes < 0 || e.Bytes > r.Size || e.Offset > r.Size-e.Bytes {
		return nil, r.Corrupt(e.Offset, "block lies outside the file")
	}
	if int64(cap(scratch)) < e.Bytes {
		scratch = make([]byte, e.Bytes)
	}
	_, err := r.File.ReadAt(scratch[:e.Bytes], e.Offset)
	if errors.Is(err, io.EOF) {
		err = fmt.Errorf("file is cut short: %w", codec.ErrCorrupt)
	}
	return scratch[:e.Bytes], r.Locate(e.Offset, err)
}

// Block reads and verifies a block, into scratch if it fits.
func (r Reader) Block(e Extent, scratch []byte) ([]byte, error) {
	block, err := r.Raw(e, scratch)
	if err != nil {
		return nil, err
	}
	data, err := codec.Unseal(block)
	return data, r.Locate(e.Offset, err)
}

// Version verifies the file's kind, and returns its version if this build reads that.
func (r Reader) Version(format codec.Format) (uint32, error) {
	header, err := r.Raw(Extent{0, codec.HeaderBytes}, nil)
	if err != nil {
		return 0, err
	}
	version, err := format.ReadHeader(header)
	return version, r.Locate(0, err)
}

// IndexExtent reads the trailer.
func (r Reader) IndexExtent() (Extent, error) {
	trailer, err := r.Block(Extent{r.Size - trailerBytes, trailerBytes}, nil)
	if err != nil {
		return Extent{}, err
	}
	size := int64(binary.LittleEndian.Uint32(trailer))
	if size > r.Size-trailerBytes {
		return Extent{}, r.Corrupt(r.Size-trailerBytes, "index lies outside the file")
	}
	return Extent{r.Size - trailerBytes - size, size}, nil
}

// Index passes the index block to decode.
func (r Reader) Index(decode func(*codec.Decoder)) error {
	index, err := r.IndexExtent()
	if err != nil {
		return err
	}
	return r.Decode(index, nil, decode)
}

// Decode passes a verified block to decode, which must use all of it.
func (r Reader) Decode(e Extent, scratch []byte, decode func(*codec.Decoder)) error {
	data, err := r.Block(e, scratch)
	if err != nil {
		return err
	}
	d := codec.NewDecoder(data)
	decode(d)
	return r.Locate(e.Offset, d.Finish())
}

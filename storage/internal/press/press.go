// Package press has the zstd encoders and decoders that codec lacks: a stronger level,
// and dictionaries.
package press

import (
	"encoding/binary"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/tidelogdb/tidelog/storage/codec"
)

// maxDecodedBytes is well above the largest page.
const maxDecodedBytes = 256 << 20

// Effort says how much time to spend on making data small.
type Effort int

// The efforts, for data on the write path, for data that will be merged again, and
// for data at rest.
const (
	Quick Effort = iota
	Normal
	Thorough
)

// newEncoder leaves zstd's checksum out, since blocks have their own.
func newEncoder(effort Effort, options ...zstd.EOption) *zstd.Encoder {
	level := zstd.SpeedFastest
	if effort == Thorough {
		level = zstd.SpeedBetterCompression
	}
	e, err := zstd.NewWriter(nil, append(options, zstd.WithEncoderLevel(level), zstd.WithEncoderCRC(false),
		zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20), zstd.WithAllLitEntropyCompression(true))...)
	if err != nil {
		panic(err)
	}
	return e
}

var encoders = [...]sync.Pool{
	Normal:   {New: func() any { return newEncoder(Normal) }},
	Thorough: {New: func() any { return newEncoder(Thorough) }},
}

// Append is codec.AppendCompressed with the codec and the level for an effort.
func (e Effort) Append(buf, raw []byte) []byte {
	if e == Quick {
		return codec.AppendCompressed(buf, raw, codec.S2)
	}
	encoder := encoders[e].Get().(*zstd.Encoder)
	defer encoders[e].Put(encoder)
	return appendZstd(buf, raw, encoder)
}

// appendZstd writes the same frame as codec.AppendCompressed.
func appendZstd(buf, raw []byte, encoder *zstd.Encoder) []byte {
	const minBytes = 64
	start := len(buf)
	if len(raw) >= minBytes {
		buf = append(buf, byte(codec.Zstd), 0, 0, 0, 0)
		body := len(buf)
		buf = encoder.EncodeAll(raw, buf)
		if size := len(buf) - body; size < len(raw) {
			binary.LittleEndian.PutUint32(buf[start+1:], uint32(size))
			return buf
		}
	}
	return codec.AppendCompressed(buf[:start], raw, codec.None)
}

// Dictionary is text that blocks can refer to as if it came before each of them.
type Dictionary struct{ Text []byte }

// Appender returns a function like Effort.Append that uses the dictionary. It is for
// one goroutine, and not for the effort Quick.
func (d *Dictionary) Appender(effort Effort) func(buf, raw []byte) []byte {
	encoder := newEncoder(effort, zstd.WithEncoderDictRaw(0, d.Text))
	return func(buf, raw []byte) []byte { return appendZstd(buf, raw, encoder) }
}

// decoder has its dictionary changed as needed: one for each file would take too much memory.
type decoder struct {
	*zstd.Decoder
	dictionary *Dictionary
}

var decoders = sync.Pool{New: func() any {
	d, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxDecodedBytes))
	if err != nil {
		panic(err)
	}
	return &decoder{Decoder: d}
}}

// Decompress is codec.Decoder.Decompress for what an Appender wrote.
func (d *Dictionary) Decompress(in *codec.Decoder, scratch []byte) []byte {
	peek := *in
	if codec.Compression(peek.Byte()) != codec.Zstd {
		return in.Decompress(scratch)
	}
	in.Byte()
	raw, err := d.decode(in.Take(uint64(in.Fixed32())), scratch[:0])
	if err != nil {
		in.Fail("decompress: " + err.Error())
	}
	return raw
}

func (d *Dictionary) decode(payload, scratch []byte) ([]byte, error) {
	dec := decoders.Get().(*decoder)
	defer decoders.Put(dec)
	if dec.dictionary != d {
		if err := dec.ResetWithOptions(nil, zstd.WithDecoderDictRaw(0, d.Text)); err != nil {
			return nil, err
		}
		dec.dictionary = d
	}
	return dec.DecodeAll(payload, scratch)
}

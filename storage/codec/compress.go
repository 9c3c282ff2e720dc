package codec

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
)

// Compression names a block codec. The values are part of the formats.
type Compression byte

// The codecs: S2 is cheap enough for the write path, Zstd is for data at rest.
const (
	None Compression = iota
	S2
	Zstd
)

const (
	// maxBlockBytes is well above the largest transaction with its framing.
	maxBlockBytes = 256 << 20
	// minCompressBytes is the size below which compression is not attempted.
	minCompressBytes = 64
	blockHeaderBytes = 5
)

// Blocks carry their own CRC-32C, so zstd's checksum is left out.
var zstdEncoder = sync.OnceValue(func() *zstd.Encoder {
	e, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
		zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20), zstd.WithAllLitEntropyCompression(true))
	if err != nil {
		panic(err)
	}
	return e
})

var zstdDecoder = sync.OnceValue(func() *zstd.Decoder {
	d, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecoderMaxMemory(maxBlockBytes))
	if err != nil {
		panic(err)
	}
	return d
})

// AppendCompressed appends raw as a block: codec, length and payload. What does
// not shrink is stored as it is.
func AppendCompressed(buf, raw []byte, c Compression) []byte {
	start := len(buf)
	buf = append(buf, byte(c), 0, 0, 0, 0)
	body := len(buf)
	switch {
	case len(raw) < minCompressBytes:
	case c == S2:
		buf = slices.Grow(buf, s2.MaxEncodedLen(len(raw)))
		encoded := s2.Encode(buf[body:cap(buf)], raw)
		buf = buf[:body+len(encoded)]
	case c == Zstd:
		buf = zstdEncoder().EncodeAll(raw, buf)
	}
	if len(buf) == body || len(buf)-body >= len(raw) {
		buf = append(buf[:body], raw...)
		buf[start] = byte(None)
	}
	binary.LittleEndian.PutUint32(buf[start+1:], uint32(len(buf)-start-blockHeaderBytes))
	return buf
}

// Decompress reads what AppendCompressed wrote. The result overwrites scratch
// if it fits there, and never aliases the decoder's buffer.
func (d *Decoder) Decompress(scratch []byte) []byte {
	c := Compression(d.Byte())
	payload := d.Take(uint64(d.Fixed32()))
	if d.err != nil {
		return nil
	}
	raw, err := decompress(scratch[:0], payload, c)
	if err != nil {
		d.Fail("decompress: " + err.Error())
		return nil
	}
	return raw
}

func decompress(scratch, payload []byte, c Compression) ([]byte, error) {
	switch c {
	case None:
		return append(scratch, payload...), nil
	case S2:
		if n, err := s2.DecodedLen(payload); err != nil || n > maxBlockBytes {
			return nil, s2.ErrCorrupt
		}
		return s2.Decode(scratch[:cap(scratch)], payload)
	case Zstd:
		return zstdDecoder().DecodeAll(payload, scratch)
	}
	return nil, fmt.Errorf("unknown codec %d", c)
}

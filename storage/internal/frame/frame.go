// Package frame is what all compressed blocks share: a codec's number, the length of
// the payload, and the payload.
package frame

import (
	"encoding/binary"
	"slices"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
)

const (
	// maxDecodedBytes is well above the largest page, and the largest transaction with its framing.
	maxDecodedBytes = 256 << 20
	// minEncodedBytes is the size below which compression is not attempted.
	minEncodedBytes = 64
	// stored is the codec of a payload that is not compressed.
	stored = 0
)

// Append appends raw as a frame. What does not shrink is stored as it is.
func Append(buf, raw []byte, codec byte, appendEncoded func(raw, buf []byte) []byte) []byte {
	start := len(buf)
	if len(raw) >= minEncodedBytes {
		buf = append(buf, codec, 0, 0, 0, 0)
		body := len(buf)
		buf = appendEncoded(raw, buf)
		if size := len(buf) - body; size < len(raw) {
			binary.LittleEndian.PutUint32(buf[start+1:], uint32(size))
			return buf
		}
	}
	return AppendStored(buf[:start], raw)
}

// AppendStored appends raw as a frame that is not compressed.
func AppendStored(buf, raw []byte) []byte {
	buf = append(buf, stored)
	buf = binary.LittleEndian.AppendUint32(buf, uint32(len(raw)))
	return append(buf, raw...)
}

// AppendS2 appends what encode makes of raw. That is s2.Encode, or a dictionary's.
func AppendS2(buf, raw []byte, encode func(dst, src []byte) []byte) []byte {
	buf = slices.Grow(buf, s2.MaxEncodedLen(len(raw)))
	return buf[:len(buf)+len(encode(buf[len(buf):cap(buf)], raw))]
}

// DecodeS2 refuses a payload that claims more than maxDecodedBytes, before decode allocates them.
func DecodeS2(scratch, payload []byte, decode func(dst, src []byte) ([]byte, error)) ([]byte, error) {
	if n, err := s2.DecodedLen(payload); err != nil || n > maxDecodedBytes {
		return nil, s2.ErrCorrupt
	}
	return decode(scratch, payload)
}

// NewZstdEncoder leaves zstd's checksum out, since blocks have their own.
func NewZstdEncoder(level zstd.EncoderLevel, options ...zstd.EOption) *zstd.Encoder {
	options = append(options, zstd.WithEncoderLevel(level), zstd.WithEncoderCRC(false),
		zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20), zstd.WithAllLitEntropyCompression(true))
	e, err := zstd.NewWriter(nil, options...)
	if err != nil {
		panic(err)
	}
	return e
}

// NewZstdDecoder returns a decoder for so many goroutines at once, or with 0 for one on each core.
func NewZstdDecoder(concurrency int) *zstd.Decoder {
	d, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(concurrency), zstd.WithDecoderMaxMemory(maxDecodedBytes))
	if err != nil {
		panic(err)
	}
	return d
}

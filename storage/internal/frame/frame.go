// Package frame is what all compressed blocks share: a codec's number, the length of
// the payload, and the payload.
package frame

import (
	"encoding/binary"

	"github.com/klauspost/compress/zstd"
)

const (
	// MaxDecodedBytes is well above the largest page, and the largest transaction with its framing.
	MaxDecodedBytes = 256 << 20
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
	d, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(concurrency), zstd.WithDecoderMaxMemory(MaxDecodedBytes))
	if err != nil {
		panic(err)
	}
	return d
}

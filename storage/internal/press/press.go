// Package press has the ways to compress that codec lacks: a stronger level, and
// dictionaries. It writes the same frames as codec.AppendCompressed.
package press

import (
	"encoding/binary"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/tidelogdb/tidelog/storage/codec"
)

// Effort says how much time to spend on making data small.
type Effort int

// The efforts.
const (
	// Quick is for the write path, and uses S2.
	Quick Effort = iota
	// Light is for young data, which is read most and soon merged again. It uses zstd, but
	// with a dictionary S2: for a small block, zstd spends most of its time on tables.
	Light
	// Normal uses zstd's fastest level.
	Normal
	// Thorough is for data at rest.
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

var (
	fastEncoders     = sync.Pool{New: func() any { return newEncoder(Normal) }}
	thoroughEncoders = sync.Pool{New: func() any { return newEncoder(Thorough) }}
)

// Append is codec.AppendCompressed with the codec and the level for an effort.
func (e Effort) Append(buf, raw []byte) []byte {
	pool := &fastEncoders
	switch e {
	case Quick:
		return codec.AppendCompressed(buf, raw, codec.S2)
	case Thorough:
		pool = &thoroughEncoders
	}
	encoder := pool.Get().(*zstd.Encoder)
	defer pool.Put(encoder)
	return appendFrame(buf, raw, codec.Zstd, encoder.EncodeAll)
}

// appendFrame stores what does not shrink as it is.
func appendFrame(buf, raw []byte, c codec.Compression, appendEncoded func(raw, buf []byte) []byte) []byte {
	const minBytes = 64
	start := len(buf)
	if len(raw) >= minBytes {
		buf = append(buf, byte(c), 0, 0, 0, 0)
		body := len(buf)
		buf = appendEncoded(raw, buf)
		if size := len(buf) - body; size < len(raw) {
			binary.LittleEndian.PutUint32(buf[start+1:], uint32(size))
			return buf
		}
	}
	return codec.AppendCompressed(buf[:start], raw, codec.None)
}

// Package press has the ways to compress that codec lacks: a stronger level, and
// dictionaries. It writes the same frames as codec.AppendCompressed.
package press

import (
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/frame"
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

func newEncoder(effort Effort, options ...zstd.EOption) *zstd.Encoder {
	if effort == Thorough {
		return frame.NewZstdEncoder(zstd.SpeedBetterCompression, options...)
	}
	return frame.NewZstdEncoder(zstd.SpeedFastest, options...)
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
	return frame.Append(buf, raw, byte(codec.Zstd), encoder.EncodeAll)
}

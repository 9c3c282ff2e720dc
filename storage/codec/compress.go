package codec

import (
	"fmt"
	"sync"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"

	"github.com/tidelogdb/tidelog/storage/internal/frame"
)

// Compression names a block codec. The values are part of the formats.
type Compression byte

// The codecs: S2 is cheap enough for the write path, Zstd is for data at rest.
const (
	None Compression = iota
	S2
	Zstd
)

var (
	zstdEncoder = sync.OnceValue(func() *zstd.Encoder { return frame.NewZstdEncoder(zstd.SpeedFastest) })
	zstdDecoder = sync.OnceValue(func() *zstd.Decoder { return frame.NewZstdDecoder(0) })
)

// AppendCompressed appends raw as a block: codec, length and payload. What does
// not shrink is stored as it is.
func AppendCompressed(buf, raw []byte, c Compression) []byte {
	switch c {
	case S2:
		return frame.Append(buf, raw, byte(c), appendS2)
	case Zstd:
		return frame.Append(buf, raw, byte(c), zstdEncoder().EncodeAll)
	}
	return frame.AppendStored(buf, raw)
}

func appendS2(raw, buf []byte) []byte { return frame.AppendS2(buf, raw, s2.Encode) }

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
		return frame.DecodeS2(scratch[:cap(scratch)], payload, s2.Decode)
	case Zstd:
		return zstdDecoder().DecodeAll(payload, scratch)
	}
	return nil, fmt.Errorf("unknown codec %d", c)
}

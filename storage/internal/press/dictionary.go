package press

import (
	"slices"
	"sync"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/frame"
)

// MaxDictionaryBytes is as far back as S2 can refer.
const MaxDictionaryBytes = s2.MaxDictSize

// Dictionary is text that blocks can refer to as if it came before each of them.
type Dictionary struct {
	text []byte
	s2   *s2.Dict
}

// NewDictionary keeps the text. It returns nil if that is too short or too long.
func NewDictionary(text []byte) *Dictionary {
	if len(text) < s2.MinDictSize || len(text) > MaxDictionaryBytes {
		return nil
	}
	const overread = 16 // S2 copies a text that has no room behind it
	text = slices.Grow(text, overread)
	return &Dictionary{text, s2.MakeDict(text, nil)}
}

// Text returns what NewDictionary was given.
func (d *Dictionary) Text() []byte { return d.text }

// Appender returns a function like Effort.Append that uses the dictionary. It is for one goroutine.
func (d *Dictionary) Appender(effort Effort) func(buf, raw []byte) []byte {
	if effort <= Light {
		return func(buf, raw []byte) []byte { return frame.Append(buf, raw, byte(codec.S2), d.appendS2) }
	}
	encoder := newEncoder(effort, zstd.WithEncoderDictRaw(0, d.text))
	return func(buf, raw []byte) []byte { return frame.Append(buf, raw, byte(codec.Zstd), encoder.EncodeAll) }
}

func (d *Dictionary) appendS2(raw, buf []byte) []byte { return frame.AppendS2(buf, raw, d.s2.Encode) }

// Decompress is codec.Decoder.Decompress for what an Appender wrote.
func (d *Dictionary) Decompress(in *codec.Decoder, scratch []byte) []byte {
	peek := *in
	var decode func(payload, scratch []byte) ([]byte, error)
	switch codec.Compression(peek.Byte()) {
	case codec.S2:
		decode = d.decodeS2
	case codec.Zstd:
		decode = d.decodeZstd
	default:
		return in.Decompress(scratch)
	}
	in.Byte()
	raw, err := decode(in.Take(uint64(in.Fixed32())), scratch[:0])
	if err != nil {
		in.Fail("decompress: " + err.Error())
	}
	return raw
}

func (d *Dictionary) decodeS2(payload, scratch []byte) ([]byte, error) {
	return frame.DecodeS2(scratch, payload, d.s2.Decode)
}

// decoder has its dictionary changed as needed: one for each file would take too much memory.
type decoder struct {
	*zstd.Decoder
	dictionary *Dictionary
}

var decoders = sync.Pool{New: func() any { return &decoder{Decoder: frame.NewZstdDecoder(1)} }}

func (d *Dictionary) decodeZstd(payload, scratch []byte) ([]byte, error) {
	dec := decoders.Get().(*decoder)
	defer decoders.Put(dec)
	if dec.dictionary != d {
		if err := dec.ResetWithOptions(nil, zstd.WithDecoderDictRaw(0, d.text)); err != nil {
			return nil, err
		}
		dec.dictionary = d
	}
	return dec.DecodeAll(payload, scratch)
}

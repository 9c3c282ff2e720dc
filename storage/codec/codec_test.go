package codec_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage/codec"
)

var compressions = []codec.Compression{codec.None, codec.S2, codec.Zstd}

func FuzzValuesSurviveEncoding(f *testing.F) {
	f.Add(uint64(0), false, []byte{})
	f.Add(uint64(1<<64-1), true, bytes.Repeat([]byte("tide"), 100))
	f.Fuzz(func(t *testing.T, n uint64, flag bool, data []byte) {
		for _, c := range compressions {
			buf := codec.AppendHeader(nil, "TEST")
			buf = codec.AppendUints(buf, n)
			buf = codec.AppendBool(buf, flag)
			buf = codec.AppendBytes(buf, data)
			buf = codec.AppendCompressed(buf, data, c)
			body, err := codec.Unwrap(codec.Seal(buf, 0), "TEST")
			d := codec.NewDecoder(body)
			gotN := d.Uint()
			gotFlag := d.Bool()
			plain := d.Bytes()
			decompressed := d.Decompress(nil)
			same := gotN == n && gotFlag == flag && bytes.Equal(plain, data) && bytes.Equal(decompressed, data)
			if err != nil || !same || d.Finish() != nil {
				t.Errorf("codec %d changed the values: %v, %v", c, err, d.Err())
			}
		}
	})
}

func FuzzDecompress(f *testing.F) {
	for _, c := range compressions {
		block := codec.AppendCompressed(nil, bytes.Repeat([]byte("tide"), 100), c)
		f.Add(block)
		f.Add(block[:len(block)-1])
	}
	f.Fuzz(func(t *testing.T, block []byte) {
		d := codec.NewDecoder(block)
		raw := d.Decompress(nil)
		if d.Err() != nil && (raw != nil || d.Len() > 0 || !errors.Is(d.Err(), codec.ErrCorrupt)) {
			t.Errorf("got %d bytes, with %d unread, beside the error %v", len(raw), d.Len(), d.Err())
		}
	})
}

func TestFormatReadsEachVersionUpToItsOwnAndNamesALaterOne(t *testing.T) {
	format := codec.Format{Magic: "TEST", Version: 2}
	for written := range uint32(4) {
		body, version, err := format.Unwrap(codec.Format{Magic: "TEST", Version: written}.Wrap([]byte("body")))
		if written == 1 || written == 2 {
			if err != nil || version != written || string(body) != "body" {
				t.Errorf("version %d read as %q, version %d: %v", written, body, version, err)
			}
		} else if !errors.Is(err, codec.ErrVersion) || !strings.Contains(err.Error(), fmt.Sprint("version ", written)) {
			t.Errorf("version %d gave %v", written, err)
		}
	}
}

package rows

import (
	"encoding/binary"

	"github.com/tidelogdb/tidelog/storage/codec"
)

// PackExpiry maps Never to 0, so that the usual expiry takes one byte.
func PackExpiry(expiry int64) uint64 {
	if expiry == Never {
		return 0
	}
	return uint64(expiry)
}

// UnpackExpiry undoes PackExpiry.
func UnpackExpiry(packed uint64) int64 {
	if packed == 0 {
		return Never
	}
	return int64(packed)
}

// Append appends a summary, but for its sequences, as it differs from the one before it.
func (s *Summary) Append(buf []byte, previous *Summary) []byte {
	buf = binary.AppendVarint(buf, int64(s.MinTS-previous.MinTS))
	return codec.AppendUints(buf, s.MaxTS-s.MinTS,
		uint64(s.First.Log-previous.Last.Log), s.First.TS-s.MinTS, s.First.N,
		uint64(s.Last.Log-s.First.Log), s.MaxTS-s.Last.TS, s.Last.N,
		uint64(s.Count), uint64(s.Antis), PackExpiry(s.MinExpiry), uint64(s.MaxExpiry-s.MinExpiry))
}

// DecodeNext turns a summary into the one that Append wrote after it.
func (s *Summary) DecodeNext(d *codec.Decoder) {
	s.MinTS += uint64(d.Int())
	s.MaxTS = s.MinTS + d.Uint()
	s.First = Key{s.Last.Log + LogID(d.Uint()), Place{s.MinTS + d.Uint(), d.Uint()}}
	s.Last = Key{s.First.Log + LogID(d.Uint()), Place{s.MaxTS - d.Uint(), d.Uint()}}
	s.Count = int64(d.Uint())
	s.Antis = int64(d.Uint())
	s.MinExpiry = UnpackExpiry(d.Uint())
	s.MaxExpiry = s.MinExpiry + int64(d.Uint())
}

// DecodeSummaryV1 reads a summary in a file of format version 1.
func DecodeSummaryV1(d *codec.Decoder) (s Summary) {
	s.First.Log = LogID(d.Uint())
	s.Last.Log = s.First.Log + LogID(d.Uint())
	s.MinTS = d.Uint()
	s.MaxTS = s.MinTS + d.Uint()
	s.First.TS = s.MinTS + d.Uint()
	s.Last.TS = s.MaxTS - d.Uint()
	s.Count = int64(d.Uint())
	s.Antis = int64(d.Uint())
	s.SetClean(d.Uint())
	s.MinExpiry = UnpackExpiry(d.Uint())
	s.MaxExpiry = UnpackExpiry(d.Uint())
	return s
}

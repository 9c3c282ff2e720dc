package rows

import "github.com/tidelogdb/tidelog/storage/codec"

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

// Append appends the encoding of a summary of rows on disk, where one sequence
// stands for all rows.
func (s *Summary) Append(buf []byte) []byte {
	return codec.AppendUints(buf, uint64(s.FirstLog), uint64(s.LastLog-s.FirstLog),
		s.MinTS, s.MaxTS-s.MinTS, s.FirstTS-s.MinTS, s.MaxTS-s.LastTS,
		uint64(s.Count), uint64(s.Antis), s.MaxSeq, PackExpiry(s.MinExpiry), PackExpiry(s.MaxExpiry))
}

// DecodeSummary reads what Summary.Append wrote.
func DecodeSummary(d *codec.Decoder) (s Summary) {
	s.FirstLog = LogID(d.Uint())
	s.LastLog = s.FirstLog + LogID(d.Uint())
	s.MinTS = d.Uint()
	s.MaxTS = s.MinTS + d.Uint()
	s.FirstTS = s.MinTS + d.Uint()
	s.LastTS = s.MaxTS - d.Uint()
	s.Count = int64(d.Uint())
	s.Antis = int64(d.Uint())
	s.MaxSeq = d.Uint()
	s.MinSeq = s.MaxSeq
	s.MinExpiry = UnpackExpiry(d.Uint())
	s.MaxExpiry = UnpackExpiry(d.Uint())
	return s
}

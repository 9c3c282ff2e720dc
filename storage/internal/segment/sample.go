package segment

import (
	"encoding/binary"
	"math/rand/v2"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// maxSamples puts an estimate from one file within about 5%.
const maxSamples = 256

// Sample is a row that stands for an equal share of its file's bytes. From
// samples, compaction learns where in time a file's data lies, and how much of
// it is dead, without reading a page.
type Sample struct {
	Log    rows.LogID
	TS     uint64
	Expiry int64
}

// sampler picks rows at random gaps, which no pattern in the data can match.
// When it is full it drops every other sample and doubles the gaps.
type sampler struct {
	samples  []Sample
	rng      rand.PCG
	gapBytes uint64 // the mean gap
	due      int64  // bytes until the next sample
}

func (s *sampler) observe(log rows.LogID, r *rows.Row, bytes int) {
	if s.gapBytes == 0 {
		s.gapBytes = 32
	}
	s.due -= int64(bytes)
	for s.due < 0 {
		if len(s.samples) == maxSamples {
			for i := range maxSamples / 2 {
				s.samples[i] = s.samples[2*i]
			}
			s.samples = s.samples[:maxSamples/2]
			s.gapBytes *= 2
		}
		s.samples = append(s.samples, Sample{log, r.TS, r.Expiry})
		s.due += 1 + int64(s.rng.Uint64()%(2*s.gapBytes))
	}
}

func appendSamples(buf []byte, samples []Sample) []byte {
	buf = codec.AppendUints(buf, uint64(len(samples)))
	var previous Sample
	for _, s := range samples {
		buf = codec.AppendUints(buf, uint64(s.Log-previous.Log), rows.PackExpiry(s.Expiry))
		buf = binary.AppendVarint(buf, int64(s.TS-previous.TS))
		previous = s
	}
	return buf
}

func decodeSamples(d *codec.Decoder) []Sample {
	samples := make([]Sample, d.Count())
	var s Sample
	for i := range samples {
		s.Log += rows.LogID(d.Uint())
		s.Expiry = rows.UnpackExpiry(d.Uint())
		s.TS += uint64(d.Int())
		samples[i] = s
	}
	return samples
}

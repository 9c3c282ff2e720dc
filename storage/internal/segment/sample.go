package segment

import (
	"encoding/binary"
	"math/rand/v2"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	// maxSamples puts an estimate from one file within about 5%.
	maxSamples = 256
	// firstGapBytes is the mean gap between samples until there are too many.
	firstGapBytes = 32
)

// Sample is a row that stands for an equal share of its file's bytes, or of its
// anti-rows. From samples, compaction learns which logs are large and how much of
// a file is dead, without reading a page.
type Sample struct {
	rows.Key
	Expiry int64
	// T is the transaction of the row that an anti-row withdraws, and otherwise 0.
	T uint64
}

// sampler picks rows at random gaps, which no pattern in the data can match.
// When it is full it drops every other sample and doubles the gaps.
type sampler struct {
	samples  []Sample
	rng      rand.PCG
	gapBytes uint64 // the mean gap
	due      int64  // bytes until the next sample
}

// skips reports whether a row of so many bytes is not sampled. Otherwise the caller calls take.
func (s *sampler) skips(bytes int) bool {
	s.due -= int64(bytes)
	return s.due >= 0
}

func (s *sampler) take(sample Sample) {
	s.gapBytes = max(s.gapBytes, firstGapBytes)
	for s.due < 0 {
		if len(s.samples) == maxSamples {
			for i := range maxSamples / 2 {
				s.samples[i] = s.samples[2*i]
			}
			s.samples = s.samples[:maxSamples/2]
			s.gapBytes *= 2
		}
		s.samples = append(s.samples, sample)
		s.due += 1 + int64(s.rng.Uint64()%(2*s.gapBytes))
	}
}

func appendSamples(buf []byte, samples []Sample) []byte {
	buf = codec.AppendUints(buf, uint64(len(samples)))
	var previous Sample
	for _, s := range samples {
		buf = codec.AppendUints(buf, uint64(s.Log-previous.Log), rows.PackExpiry(s.Expiry), s.N, s.T)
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
		s.N = d.Uint()
		s.T = d.Uint()
		s.TS += uint64(d.Int())
		samples[i] = s
	}
	return samples
}

package load

import (
	"math"
	"math/bits"
	"sync/atomic"
	"time"
)

// Each power of two has 2^precisionBits buckets, so a quantile is off by under 1%.
const precisionBits = 7

// A histogram counts durations in constant memory. It is safe for concurrent use.
type histogram struct {
	buckets [64 << precisionBits]atomic.Int64
	count   atomic.Int64
}

func (h *histogram) add(d time.Duration) {
	nanos := uint64(max(d, 0))
	shift := max(bits.Len64(nanos)-precisionBits-1, 0)
	h.buckets[shift<<precisionBits+int(nanos>>shift)].Add(1)
	h.count.Add(1)
}

// quantile returns the upper end of the bucket with that rank, or 0 if all are empty.
func (h *histogram) quantile(q float64) time.Duration {
	rank := max(int64(math.Ceil(q*float64(h.count.Load()))), 1)
	for i := range h.buckets {
		rank -= h.buckets[i].Load()
		if rank <= 0 {
			shift := max(i>>precisionBits-1, 0)
			return time.Duration(uint64(i-shift<<precisionBits+1)<<shift - 1)
		}
	}
	return 0
}

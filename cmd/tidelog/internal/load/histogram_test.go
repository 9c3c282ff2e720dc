package load

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestQuantilesAreWithinOnePercentAndNeverLow(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		times := rapid.SliceOfN(rapid.Int64Min(0), 1, 300).Draw(t, "times")
		var h histogram
		for _, nanos := range times {
			h.add(time.Duration(nanos))
		}
		slices.Sort(times)
		for _, q := range []float64{0.5, 0.9, 0.99, 1} {
			want := times[int(math.Ceil(q*float64(len(times))))-1]
			got := int64(h.quantile(q))
			if got < want || got-want > want/100 {
				t.Fatalf("quantile %v is %d, want %d", q, got, want)
			}
		}
	})
}

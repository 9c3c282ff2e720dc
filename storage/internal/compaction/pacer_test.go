package compaction

import (
	"testing"
	"time"
)

func TestMergeRestsOnlyWhileItYields(t *testing.T) {
	for _, want := range []time.Duration{0, 3 * time.Second} {
		yields := want > 0
		now := time.Unix(1, 0)
		var rested time.Duration
		p := &pacer{
			yields: func() bool { return yields },
			now:    func() time.Time { return now },
			sleep: func(d time.Duration) {
				rested += d
				now = now.Add(d)
			},
		}
		p.pace()
		for range 1000 {
			now = now.Add(time.Millisecond)
			p.pace()
		}
		if rested != want {
			t.Errorf("a second of work, yielding %t, rested for %v, want %v", yields, rested, want)
		}
	}
}

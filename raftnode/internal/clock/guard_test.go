package clock

import (
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

func TestGuardFollowsAllButAJumpForward(t *testing.T) {
	const start = 100 * 365 * 24 * time.Hour
	type step struct{ wall, slept, want time.Duration } // the times are from start
	for name, steps := range map[string][]step{
		"a jump and its end":       {{}, {wall: time.Hour}, {wall: time.Second, want: time.Second}},
		"a small step":             {{}, {wall: 30 * time.Second, want: 30 * time.Second}},
		"a fall and its end":       {{}, {wall: -time.Hour, want: -time.Hour}, {}},
		"a night's sleep":          {{}, {wall: 8 * time.Hour, slept: 8 * time.Hour, want: 8 * time.Hour}},
		"a jump after a sleep":     {{}, {wall: time.Hour, slept: time.Hour, want: time.Hour}, {wall: 2 * time.Hour, slept: time.Hour, want: time.Hour}},
		"a clock that is set late": {{wall: -start, want: -start}, {wall: time.Hour, want: time.Hour}, {wall: 2 * time.Hour, want: time.Hour}},
	} {
		var slept time.Duration
		g := &jumpGuard{start: time.Now(), slept: func() time.Duration { return slept }}
		for i, s := range steps {
			slept = s.slept
			now := g.limit((start + s.wall).Milliseconds(), func() storage.Instant { return storage.Instant(start.Milliseconds()) })
			if got := time.Duration(now)*time.Millisecond - start; (got - s.want).Abs() > maxJump {
				t.Errorf("%s, step %d: %v, want %v", name, i, got, s.want)
			}
			if g.holding.Load() != (s.want != s.wall) {
				t.Errorf("%s, step %d: holding is %t", name, i, g.holding.Load())
			}
		}
	}
}

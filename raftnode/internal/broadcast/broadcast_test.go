package broadcast

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func TestNoChangeIsMissed(t *testing.T) {
	var signal Signal
	var turn atomic.Int64
	stop := make(chan struct{})
	defer time.AfterFunc(time.Minute, func() { close(stop) }).Stop()
	var players sync.WaitGroup
	for player := range int64(4) {
		players.Go(func() {
			for mine := player; mine < 4000; mine += 4 {
				if !signal.Await(stop, func() bool { return turn.Load() == mine }) {
					t.Errorf("turn %d never came", mine)
					return
				}
				turn.Add(1)
				signal.Notify()
			}
		})
	}
	players.Wait()
}

func TestAwaitEndsWhenStopped(t *testing.T) {
	stop := make(chan struct{})
	close(stop)
	if new(Signal).Await(stop, func() bool { return false }) {
		t.Fatal("a condition that never held was reported to hold")
	}
}

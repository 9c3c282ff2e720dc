// Package wait bounds waits by a context.
package wait

import (
	"context"
	"time"
)

// RetryInterval is the pause before something that failed is tried again.
const RetryInterval = 50 * time.Millisecond

// Sleep waits for a while or for a wake-up, and reports whether ctx is still live.
func Sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Within bounds the wait for something that takes no context. A Raft future, for
// one, can stay open for ever around a shutdown.
func Within(ctx context.Context, block func() error) error {
	result := make(chan error, 1)
	go func() { result <- block() }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// IdleInterval is how often periodic work runs on a node that applies nothing.
const IdleInterval = time.Second

// Pace waits for the next turn of periodic work. That is after the busy interval if active
// closes, at once if urgent does, and otherwise within the idle one. Idle turns fall on
// multiples of their interval, so that one wake-up of the process serves all its parts.
func Pace(ctx context.Context, busy, idle time.Duration, active, urgent <-chan struct{}) bool {
	start := time.Now()
	timer := time.NewTimer(start.Add(busy + idle).Truncate(idle).Sub(start))
	defer timer.Stop()
	select {
	case <-active:
		return Sleep(ctx, busy-time.Since(start), urgent)
	case <-timer.C:
	case <-urgent:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

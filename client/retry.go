package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

const (
	firstBackoff = 10 * time.Millisecond
	// Short beside an election, so that calls resume soon after one.
	maxBackoff = 400 * time.Millisecond
)

// A backoff paces the attempts of one call.
type backoff struct {
	ceiling time.Duration
	last    error // the latest failure worth reporting
}

// wait returns nil when it is time to try again after err, or else the error to give up with.
func (b *backoff) wait(ctx context.Context, r *router, err error) error {
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		if b.last == nil {
			return err
		}
		return withLast(ctx.Err(), b.last)
	}
	if !isRetryable(err) {
		return err
	}
	r.requestReselect()
	b.last = err
	if !b.pause(ctx) {
		return withLast(ctx.Err(), err)
	}
	return nil
}

// pause sleeps for longer each time, and reports whether ctx lasted.
func (b *backoff) pause(ctx context.Context) bool {
	b.ceiling = min(max(2*b.ceiling, firstBackoff), maxBackoff)
	return sleep(ctx, b.ceiling/2+rand.N(b.ceiling/2))
}

// withLast adds the failure that kept a call waiting to the error of its context.
// That is never context.Cause: under an errgroup the cause is some other call's
// error, and would pass for this one's outcome.
func withLast(err, last error) error {
	if last == nil {
		return err
	}
	return fmt.Errorf("%w: %w", err, last)
}

// read runs a command that is harmless to repeat.
func read[R any](ctx context.Context, c *Client, cmd command[R]) (result R, err error) {
	if err := cmd.check(); err != nil {
		return result, err
	}
	ctx, cancel := c.withTimeout(ctx)
	defer cancel()
	l := readLane
	if cmd.stale {
		l = staleLane
	} else if cmd.scan {
		l = scanLane
	}
	return retry(ctx, c, l, &cmd)
}

func retry[R any](ctx context.Context, c *Client, l lane, cmd *command[R]) (R, error) {
	var delay backoff
	for {
		result, _, err := attempt(ctx, c.router, l, cmd, writeID{})
		if err == nil {
			return result, nil
		}
		if err = delay.wait(ctx, c.router, err); err != nil {
			return result, err
		}
	}
}

// write runs a command at most once, however often it has to be sent.
func write[R any](ctx context.Context, c *Client, cmd command[R]) (result R, err error) {
	if err := cmd.check(); err != nil {
		return result, writeFailure(false, err)
	}
	ctx, cancel := c.withTimeout(ctx)
	defer cancel()
	var delay backoff
	for {
		once, err := c.once.acquire(ctx, c.newWriterID)
		if err != nil {
			return result, writeFailure(false, err)
		}
		result, inDoubt, err := writeWithID(ctx, c, &cmd, once)
		expired := errors.Is(err, ErrExpired)
		c.once.release(once, expired)
		if err == nil {
			return result, nil
		}
		// A new id knows nothing of the old one's writes, so it may only take
		// over one that is sure not to have run.
		if !expired || inDoubt {
			return result, writeFailure(inDoubt, err)
		}
		if !delay.pause(ctx) {
			return result, writeFailure(false, withLast(ctx.Err(), err))
		}
	}
}

// writeWithID sends cmd under one write id until there is a final answer or no time left.
func writeWithID[R any](ctx context.Context, c *Client, cmd *command[R], once writeID) (result R, inDoubt bool, err error) {
	l := writeLane
	if cmd.size() >= bulkBytes {
		l = bulkLane
	}
	var delay backoff
	for {
		result, sent, err := attempt(ctx, c.router, l, cmd, once)
		if err == nil {
			return result, false, nil
		}
		if sent {
			stillInDoubt := inDoubt && !isDefinitive(err)
			inDoubt = stillInDoubt || isAmbiguous(err)
		}
		if err = delay.wait(ctx, c.router, err); err != nil {
			return result, inDoubt, err
		}
	}
}

// writeBehind runs a BEHIND write. It cannot go under ONCE, and so is resent only
// while it is sure not to have run.
func (c *Client) writeBehind(ctx context.Context, q request) error {
	if err := q.check(); err != nil {
		return writeFailure(false, err)
	}
	ctx, cancel := c.withTimeout(ctx)
	defer cancel()
	cmd := command[struct{}]{q, decodeAccepted}
	var delay backoff
	for {
		_, sent, err := attempt(ctx, c.router, writeLane, &cmd, writeID{})
		if err == nil {
			return nil
		}
		if sent && isAmbiguous(err) {
			c.router.requestReselect()
			return writeFailure(true, err)
		}
		if err = delay.wait(ctx, c.router, err); err != nil {
			return writeFailure(false, err)
		}
	}
}

func (c *Client) writeOK(ctx context.Context, q request) error {
	_, err := write(ctx, c, command[struct{}]{q, decodeOK})
	return err
}

// newWriterID may be repeated freely: an id that nobody uses is evicted in time.
func (c *Client) newWriterID(ctx context.Context) (uint64, error) {
	return retry(ctx, c, writeLane, &command[uint64]{newRequest("ONCE", "NEW"), decodeUint[uint64]})
}

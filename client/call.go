package client

import (
	"cmp"
	"context"
	"sync"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// doneChannels recycles the channels that finish calls.
var doneChannels = sync.Pool{New: func() any { return make(chan error, 1) }}

// A call is one attempt at a command. The reply is decoded into the call, not
// into the caller's memory, so a caller whose context ends can return at once.
type call[R any] struct {
	preludeCount int
	decode       decoder[R]
	result       R
	done         chan error
}

func (c *call[R]) receive(r *resp.ReplyReader) (err error) {
	// The first refusal to queue a command is the cause; EXEC only says that there was one.
	var cause error
	for i := range c.preludeCount {
		switch serverErr := readServerError(r); {
		case serverErr != nil:
			cause = cmp.Or(cause, serverErr)
		case i == 0:
			expectStatus(r, "OK")
		default:
			// Any other reply means that the step has run by itself.
			expectStatus(r, "QUEUED")
		}
	}
	err = readServerError(r)
	if err == nil {
		c.result, err = c.decode(r)
	} else if cause != nil && !isAmbiguous(err) {
		err = cause
	}
	return err
}

func (c *call[R]) finish(err error) { c.done <- err }

// attempt sends cmd once. If sent is false, no server will ever see it.
func attempt[R any](ctx context.Context, r *router, l lane, cmd *command[R], once writeID) (result R, sent bool, err error) {
	n, err := r.pick(ctx)
	if err != nil {
		return result, false, err
	}
	c := &call[R]{preludeCount: cmd.preludeCount, decode: cmd.decode, done: doneChannels.Get().(chan error)}
	if err := n.send(ctx, l, &cmd.request, once, c); err != nil {
		return result, false, err
	}
	select {
	case err = <-c.done:
		doneChannels.Put(c.done)
	case <-ctx.Done():
		return result, true, ctx.Err()
	}
	if err != nil {
		return result, true, err
	}
	return c.result, true, nil
}

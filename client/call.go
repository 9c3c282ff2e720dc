package client

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// doneChannels recycles the channels that finish calls.
var doneChannels = sync.Pool{New: func() any { return make(chan error, 1) }}

// A call is one attempt at a command. The reply is decoded into the call, not
// into the caller's memory, so a caller whose context ends can walk away.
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
		switch refusal := readRefusal(r); {
		case refusal != nil:
			cause = cmp.Or(cause, refusal)
		case i == 0:
			expectStatus(r, "OK")
		default:
			// Any other reply means that the step has run by itself.
			expectStatus(r, "QUEUED")
		}
	}
	if err = readRefusal(r); err == nil {
		c.result, err = c.decode(r)
	} else if cause != nil && !leavesDoubt(err) {
		err = cause
	}
	return err
}

func (c *call[R]) finish(err error) { c.done <- err }

// attempt sends cmd once. If sent is false, no server will ever see it.
func attempt[R any](ctx context.Context, r *router, l lane, cmd *command[R], once ticket) (result R, sent bool, err error) {
	n, err := r.pick(ctx)
	if err != nil {
		return result, false, err
	}
	c := &call[R]{preludeCount: cmd.preludeCount, decode: cmd.decode, done: doneChannels.Get().(chan error)}
	for err = errRetired; errors.Is(err, errRetired); {
		var p *pipe
		if p, err = n.claimPipe(l); err == nil {
			err = p.send(ctx, &cmd.request, once, c)
		}
	}
	if err != nil {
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

package session

import (
	"context"
	"errors"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/command"
	"github.com/tidelogdb/tidelog/transport/internal/service"
	"github.com/tidelogdb/tidelog/transport/internal/sockets"
)

// admit parses a command into the session's request, and checks that it may run.
func (c *session) admit(words [][]byte) *fsm.Error {
	r := &c.request
	if err := r.Parse(words); err != nil {
		if c.caller.Grant().Right == auth.None && r.Spec != nil && !r.Spec.Public {
			return fsm.Refuse(fsm.NoAuth, "Authentication required.")
		}
		return err.Refusal()
	}
	c.server.Service.Metrics.Received(r.Spec)
	if refusal := r.Authorize(c.caller); refusal != nil {
		return refusal
	}
	return c.requireVersion(r.Command.Op.Since())
}

// requireVersion refuses a command before it is queued or joins a batch, which would
// be refused whole.
func (c *session) requireVersion(version fsm.Version) *fsm.Error {
	node := c.server.Service.Node
	// After a TRYAGAIN it gets that anyway, and need not wait for a quorum first.
	if node.Machine().Version() >= version || c.refusal != nil {
		return nil
	}
	c.submit() // or the writes before it would wait too
	return node.RequireVersion(version)
}

func (c *session) dispatch(words [][]byte) error {
	refusal := c.admit(words)
	r := &c.request
	switch {
	case refusal != nil:
		c.reject(refusal)
		// To the client the transaction is over, whatever the reply. Left open, it would
		// swallow the next commands, and after a revocation the AUTH that mends it.
		if r.Spec == command.Exec || r.Spec == command.Discard {
			c.resetTransaction()
		}
	case r.Spec == command.Quit:
		c.status("OK")
		return errQuit
	case c.transact(r):
	case r.Spec.Kind == command.Write:
		c.write(&r.Command, r.Behind, r.Command.Op.Grows())
	default:
		return c.run(r)
	}
	return nil
}

// reject answers with an error, which also aborts an open transaction.
func (c *session) reject(refusal *fsm.Error) {
	c.tx.aborted = c.tx.open
	c.refuse(refusal)
}

// run answers a command once all before it have taken effect.
func (c *session) run(r *command.Request) error {
	if refusal := c.awaitWrites(); refusal != nil {
		c.refuse(refusal)
		return nil
	}
	written := c.out.Written()
	var err error
	switch {
	case r.Spec.Kind == command.Session:
		if refusal := handlers[r.Spec.Index](c, r.Args); refusal != nil {
			err = refusal
		}
	case r.Block != 0 || r.Spec.Slow:
		if err := c.out.Flush(); err != nil {
			return err
		}
		err = c.whileConnected(func(ctx context.Context) error { return c.server.Service.Run(ctx, r, &c.fence, c.out) })
	default:
		err = c.server.Service.Run(c.server.ctx, r, &c.fence, c.out)
	}
	if err != nil && c.out.Written() == written {
		c.refuse(service.Refusal(err))
		return c.out.Err()
	}
	return errors.Join(err, c.out.Err())
}

// peekInterval is how soon a command that waits notices that its client is gone.
const peekInterval = time.Second

// whileConnected runs something long, and ends it if the client goes away. It only
// peeks at the socket, since the command's words are still in the reader's buffer.
func (c *session) whileConnected(run func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(c.server.ctx)
	defer cancel(nil)
	var check func()
	check = func() {
		if sockets.Peek(c.socket) == sockets.Ended {
			cancel(errQuit)
		} else if ctx.Err() == nil {
			time.AfterFunc(peekInterval, check)
		}
	}
	defer time.AfterFunc(peekInterval, check).Stop()
	return run(ctx)
}

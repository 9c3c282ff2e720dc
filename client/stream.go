package client

import (
	"context"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// A stream reads long or slow replies on a connection of its own, in the
// consumer's goroutine, so that a slow consumer holds up nobody else.
type stream struct {
	client  *Client
	node    *node
	conn    *conn
	backoff backoff
	// healthy is set from a sign of progress to the next failure. While it is
	// not, outage counts down Options.Timeout.
	healthy bool
	outage  *time.Timer
	// check, if set, may refuse each new connection.
	check func(context.Context, *conn) error
}

// run sends what nextRequest returns and has consume read the reply, repeatedly,
// until consume wants no more. After a failure it goes on with a new connection,
// so nextRequest must take account of what consume has seen.
func (s *stream) run(caller context.Context, nextRequest func() request, consume func(*resp.ReplyReader) (more bool)) error {
	ctx, cancel := context.WithCancelCause(caller)
	defer cancel(nil)
	if timeout := s.client.timeout; timeout > 0 {
		s.outage = time.AfterFunc(timeout, func() { cancel(context.DeadlineExceeded) })
		defer s.outage.Stop()
	}
	more := true
	for more {
		err := s.connect(ctx)
		if err == nil {
			err = s.conn.roundTrip(ctx, nextRequest(), func(r *resp.ReplyReader) { more = consume(r) })
		}
		if err == nil {
			s.markHealthy()
			continue
		}
		more = true
		s.disconnect()
		if s.healthy && s.outage != nil {
			s.outage.Reset(s.client.timeout)
		}
		s.healthy = false
		if err = s.backoff.wait(ctx, s.client.router, err); err == nil {
			continue
		}
		if ctx.Err() != nil && caller.Err() == nil {
			return withLast(context.DeadlineExceeded, s.backoff.last)
		}
		return err
	}
	return nil
}

func (s *stream) markHealthy() {
	if s.healthy {
		return
	}
	s.healthy = true
	s.backoff = backoff{}
	if s.outage != nil {
		s.outage.Stop()
	}
}

func (s *stream) connect(ctx context.Context) error {
	if s.conn != nil {
		return nil
	}
	n, err := s.client.router.pick(ctx)
	if err != nil {
		return err
	}
	if s.conn, err = n.dial(ctx); err != nil {
		return err
	}
	s.node = n
	n.streams.Add(1)
	if s.check == nil {
		return nil
	}
	return s.check(ctx, s.conn)
}

func (s *stream) disconnect() {
	if s.conn != nil {
		s.conn.close()
		s.node.streams.Add(-1)
		s.conn = nil
		s.node = nil
	}
}

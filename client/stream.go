package client

import (
	"context"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// A stream reads long or slow replies on a connection of its own, in the
// consumer's goroutine, so that a slow consumer holds up nobody else.
type stream struct {
	client *Client
	node   *node
	conn   *conn
	pace   backoff
	// flowing is set from a sign of progress to the next failure. While it is
	// not, outage counts down Options.Timeout.
	flowing bool
	outage  *time.Timer
}

// run sends what ask returns and has consume read the reply, again and again
// until consume wants no more. After a failure it goes on with a new connection,
// so ask must take account of what consume has seen.
func (s *stream) run(caller context.Context, ask func() request, consume func(*resp.ReplyReader) (more bool)) error {
	ctx, cancel := context.WithCancelCause(caller)
	defer cancel(nil)
	if timeout := s.client.timeout; timeout > 0 {
		s.outage = time.AfterFunc(timeout, func() { cancel(context.DeadlineExceeded) })
		defer s.outage.Stop()
	}
	for more := true; more; {
		err := s.connect(ctx)
		if err == nil {
			err = s.conn.exchange(ctx, ask(), func(r *resp.ReplyReader) { more = consume(r) })
		}
		if err == nil {
			s.progressed()
			continue
		}
		more = true
		s.hangUp()
		if s.flowing && s.outage != nil {
			s.outage.Reset(s.client.timeout)
		}
		s.flowing = false
		if err = s.pace.wait(ctx, s.client.router, err); err == nil {
			continue
		}
		if ctx.Err() != nil && caller.Err() == nil {
			return withLast(context.DeadlineExceeded, s.pace.last)
		}
		return err
	}
	return nil
}

func (s *stream) progressed() {
	if s.flowing {
		return
	}
	s.flowing = true
	s.pace = backoff{}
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
	return nil
}

func (s *stream) hangUp() {
	if s.conn != nil {
		s.conn.close()
		s.node.streams.Add(-1)
		s.conn = nil
		s.node = nil
	}
}

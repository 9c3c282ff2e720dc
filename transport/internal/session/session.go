package session

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/command"
	"github.com/tidelogdb/tidelog/transport/internal/service"
	"github.com/tidelogdb/tidelog/transport/internal/sockets"
	"github.com/tidelogdb/tidelog/transport/resp"
)

// shrinkAfter is how long an idle connection keeps a large buffer.
const shrinkAfter = time.Second

var errQuit = errors.New("the client has quit")

// session is one connection. Its goroutine reads commands, and answers all but
// writes itself; see pipeline for those.
type session struct {
	server *Server
	id     int64
	socket net.Conn
	stream net.Conn      // the socket, or TLS on it
	ahead  *bufio.Reader // a few bytes of the stream, for inputDrained
	in     *resp.Reader
	out    *sink
	// writingSince is from Server.now, and 0 between writes. So is heldSince, for the
	// large replies of heldBytes that are being sent.
	writingSince, heldSince, heldBytes atomic.Int64
	broken                             atomic.Bool // a write has failed

	name    string
	caller  command.Caller
	request command.Request
	tx      transaction
	writes  pipeline
	lane    *raftnode.Lane
	// fence is passed if a quorum was checked after all in the buffer had arrived.
	fence service.Fence
	// refusal is set from a TRYAGAIN until the client has heard of it.
	refusal *fsm.Error

	// unauthenticatedSince is zero while the client has a valid token, or needs none.
	unauthenticatedSince, commandStarted, deadline time.Time
}

func newSession(s *Server, socket net.Conn, id int64) *session {
	c := &session{server: s, id: id, socket: socket, stream: socket}
	if s.TLS != nil {
		c.stream = tls.Server(socket, s.TLS)
	}
	c.caller = command.Caller{Tokens: s.Tokens}
	c.lane = s.Service.Node.NewLane()
	c.ahead = bufio.NewReaderSize(c.stream, 16)
	c.in = resp.NewReader(c.ahead, commandLimits, &s.memory)
	c.out = &sink{Writer: resp.NewWriter(c), metrics: s.Service.Metrics, socket: socket}
	c.applyGrantLimits()
	return c
}

// applyGrantLimits gives a client without a valid token little memory and little time,
// whether it never had one or that one was revoked.
func (c *session) applyGrantLimits() {
	if c.caller.Grant().Right > auth.None {
		c.in.Limits = commandLimits
		c.unauthenticatedSince = time.Time{}
	} else if c.unauthenticatedSince.IsZero() {
		c.in.Limits = unauthenticatedLimits
		c.unauthenticatedSince = time.Now()
	}
}

// Write lets the server see a client that does not read.
func (c *session) Write(p []byte) (int, error) {
	c.writingSince.Store(c.server.now())
	defer c.writingSince.Store(0)
	n, err := c.stream.Write(p)
	if err != nil {
		c.broken.Store(true)
		c.socket.Close() // which ends the reading too
	}
	return n, err
}

func (c *session) sending() bool { return c.writingSince.Load() != 0 || c.heldSince.Load() != 0 }

func (c *session) stalledFor() time.Duration { return c.server.since(c.writingSince.Load()) }

func (c *session) holding() (time.Duration, int64) {
	return c.server.since(c.heldSince.Load()), c.heldBytes.Load()
}

func (c *session) serve() {
	var err error
	for err == nil && !c.broken.Load() { // or all that is buffered would run for nobody
		var words [][]byte
		words, err = c.in.Next()
		if words != nil {
			c.commandStarted = time.Time{}
			err = c.dispatch(words)
		} else if err == nil {
			err = c.fill()
		}
		if err != nil {
			err = c.rejectIfRecoverable(err)
		}
	}
	c.stopWrites()
	if errors.Is(err, resp.ErrProtocol) {
		c.out.Error(fsm.Refuse(fsm.Generic, "%v", err))
	}
	c.resetTransaction()
	c.in.Release()
	c.closeGracefully()
}

// rejectIfRecoverable answers a command that the reader skips, and returns any other error.
func (c *session) rejectIfRecoverable(err error) error {
	switch {
	case errors.Is(err, resp.ErrTooBig) && c.caller.Grant().Right == auth.None:
		c.reject(fsm.Refuse(fsm.NoAuth, "Authentication required."))
	case errors.Is(err, resp.ErrTooBig):
		c.reject(fsm.Refuse(fsm.TooBig, "%v", err))
	case errors.Is(err, resp.ErrNoMemory):
		c.reject(fsm.Refuse(fsm.TryAgain, "overloaded: %v", err))
	default:
		return err
	}
	return nil
}

// closeGracefully sends what is left. Closing with input unread would reset the connection,
// and the client could lose the last replies.
func (c *session) closeGracefully() {
	defer c.socket.Close()
	closer, halves := c.stream.(interface{ CloseWrite() error })
	if c.out.Flush() == nil && halves && closer.CloseWrite() == nil && c.socket.SetReadDeadline(time.Now().Add(250*time.Millisecond)) == nil {
		_, _ = io.Copy(io.Discard, c.socket) // ends with the deadline at the latest
	}
}

// fill sends all that is ready, and waits for more input.
func (c *session) fill() error {
	if !c.moreWritesWaiting() {
		c.submit()
	}
	// Decided before the flush: what has arrived by then is no answer to a refusal.
	caughtUp := c.in.Drained() && !c.in.Partial() && !c.tx.open && (!c.refusing() || c.inputDrained())
	if c.writes.idle() {
		if err := c.out.Flush(); err != nil {
			return err
		}
	}
	for {
		deadline, shrink := c.readDeadline()
		if c.setReadDeadline(deadline) != nil {
			return net.ErrClosed
		}
		if c.server.ctx.Err() != nil {
			return errStopping
		}
		err := c.in.Fill()
		if shrink && errors.Is(err, os.ErrDeadlineExceeded) {
			c.in.Release()
			c.request = command.Request{}
			continue
		}
		c.fence = service.Fence{}
		c.applyGrantLimits()
		// What arrives after a pause, with every reply sent, is no longer the pipeline
		// that was told to try again.
		if caughtUp && c.refusing() && (c.writes.idle() || c.writes.answered.Load()) {
			c.writes.pending.Wait()
			c.refusal = nil
			c.writes.refused.Store(false)
			c.lane.Resume()
		}
		return err
	}
}

func (c *session) refusing() bool { return c.refusal != nil || c.writes.refused.Load() }

// inputDrained reports whether all that has arrived is read. TLS may hold some of it,
// which is all that a read past its deadline can find.
func (c *session) inputDrained() bool {
	if c.setReadDeadline(time.Unix(1, 0)) != nil {
		return false
	}
	held, _ := c.ahead.Peek(1)
	return len(held) == 0 && sockets.Peek(c.socket) == sockets.Quiet
}

func (c *session) setReadDeadline(deadline time.Time) error {
	if deadline.Equal(c.deadline) {
		return nil
	}
	c.deadline = deadline
	return c.stream.SetReadDeadline(deadline)
}

func (c *session) readDeadline() (deadline time.Time, shrink bool) {
	switch {
	case !c.unauthenticatedSince.IsZero():
		return c.unauthenticatedSince.Add(c.server.ClientTimeout), false
	case c.in.Partial():
		if c.commandStarted.IsZero() {
			c.commandStarted = time.Now()
		}
		return c.commandStarted.Add(c.server.ClientTimeout), false
	}
	c.commandStarted = time.Time{}
	if c.tx.bytes > freeBytes {
		return time.Now().Add(c.server.ClientTimeout), false // it holds some of the budget
	}
	if !c.in.Large() {
		return time.Time{}, false
	}
	if left := time.Until(c.deadline); left > shrinkAfter/2 && left <= shrinkAfter {
		return c.deadline, true // moving it for each command can wake a thread
	}
	return time.Now().Add(shrinkAfter), true
}

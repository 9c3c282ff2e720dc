// Package session is the RESP server: connections, pipelining and transactions.
package session

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"math"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/service"
	"github.com/tidelogdb/tidelog/transport/internal/sockets"
)

const (
	sweepInterval = 100 * time.Millisecond
	// A reply that waits for its client holds memory and files. Past stalledAfter it
	// counts as stalled, and only the latest maxStalled may stay so.
	stalledAfter = 500 * time.Millisecond
	maxStalled   = 64
	// A transaction's reply is in memory whole, however steadily its client reads. Of
	// those older than stalledAfter, only the latest maxHeldBytes may stay.
	maxHeldBytes = 128 << 20
)

var errStopping = errors.New("the node is stopping")

// Config holds a server's settings. Only Tokens and TLS may be zero.
type Config struct {
	Service        *service.Service
	Tokens         *auth.Tokens
	TLS            *tls.Config
	MaxConnections int
	// RequestTimeout is the node's. ClientTimeout is how long a client may take to
	// authenticate, to send one command, or to take any of a reply.
	RequestTimeout, ClientTimeout time.Duration
}

// Server serves RESP on a listener.
type Server struct {
	Config
	listener net.Listener
	memory   budget
	started  time.Time

	ctx      context.Context // ends when the server starts to close
	stop     context.CancelCauseFunc
	sessions sync.WaitGroup
	swept    chan struct{}

	mu     sync.Mutex
	open   map[*session]bool
	lastID int64
}

// Serve starts a server, which must be closed.
func Serve(listener net.Listener, config Config) *Server {
	s := &Server{Config: config, listener: listener, started: time.Now(), open: map[*session]bool{}, swept: make(chan struct{})}
	s.ctx, s.stop = context.WithCancelCause(context.Background())
	s.sessions.Go(s.accept)
	go s.sweep()
	return s
}

func (s *Server) accept() {
	for socket := range sockets.Accepted(s.listener) {
		c := s.admit(socket)
		if c == nil {
			if s.TLS == nil { // a new socket takes this without blocking
				_, _ = io.WriteString(socket, "-ERR max number of clients reached\r\n")
			}
			socket.Close()
			continue
		}
		s.sessions.Go(func() {
			c.serve()
			s.mu.Lock()
			defer s.mu.Unlock()
			delete(s.open, c)
			s.Service.Metrics.Connections.Add(-1)
		})
	}
}

func (s *Server) admit(socket net.Conn) *session {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.open) >= s.MaxConnections {
		return nil
	}
	s.lastID++
	c := newSession(s, socket, s.lastID)
	s.open[c] = true
	s.Service.Metrics.Connections.Add(1)
	return c
}

func (s *Server) list() []*session {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.open))
}

// sweep cuts off clients that do not read, and at the end all that are left.
func (s *Server) sweep() {
	defer close(s.swept)
	var open []*session
	for s.ctx.Err() == nil {
		interval := stalledAfter // no reply that begins now is stalled sooner
		if slices.ContainsFunc(open, (*session).sending) {
			interval = sweepInterval
		}
		select {
		case <-time.After(interval):
			open = s.list()
			closeSlowest(open, maxStalled, s.ClientTimeout, func(c *session) (time.Duration, int64) { return c.stalledFor(), 1 })
			closeSlowest(open, maxHeldBytes, math.MaxInt64, (*session).holding)
		case <-s.ctx.Done():
		}
	}
	deadline := time.Now().Add(2 * s.RequestTimeout)
	for open = s.list(); len(open) > 0; open = s.list() {
		for _, c := range open {
			if time.Now().After(deadline) || c.stalledFor() > stalledAfter {
				c.socket.Close()
			} else {
				_ = c.socket.SetReadDeadline(time.Now()) // fails only if it is closed already
			}
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// closeSlowest closes the sessions that have waited longer than timeout, and those
// whose weight, added to that of all who have waited less, passes the limit.
func closeSlowest(open []*session, limit int64, timeout time.Duration, measure func(*session) (waited time.Duration, weight int64)) {
	type stall struct {
		*session
		waited time.Duration
		weight int64
	}
	var stalls []stall
	for _, c := range open {
		if waited, weight := measure(c); waited > stalledAfter {
			stalls = append(stalls, stall{c, waited, weight})
		}
	}
	slices.SortFunc(stalls, func(a, b stall) int { return cmp.Compare(a.waited, b.waited) })
	for _, stalled := range stalls {
		limit -= stalled.weight
		if limit < 0 || stalled.waited > timeout {
			stalled.socket.Close()
		}
	}
}

// now is the time since the start, and never 0.
func (s *Server) now() int64 { return max(1, int64(time.Since(s.started))) }

// since returns how long ago now gave a time, and 0 for none.
func (s *Server) since(then int64) time.Duration {
	if then == 0 {
		return 0
	}
	return time.Duration(s.now() - then)
}

// Close stops reading commands, and gives those that are running time to finish.
func (s *Server) Close() error {
	err := s.listener.Close()
	s.stop(errStopping)
	<-s.swept
	s.sessions.Wait()
	return err
}

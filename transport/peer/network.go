// Package peer is the network between a cluster's nodes, over TCP or mutual TLS.
//
// A connection starts with one line of JSON each way: the caller's raftnode.Hello,
// and the reply to it. Then it is either a stream that the node takes over, or
// it carries calls, one at a time, in frames of a length, a CRC-32C and the bytes.
package peer

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/sockets"
)

const (
	handshakeTimeout = 5 * time.Second
	maxLineBytes     = 4 << 10
	// maxConnections is far more than a cluster needs.
	maxConnections = 1024
	// maxHandshaking connections may wait for their handshakes. One more displaces the
	// oldest, so callers that stay silent cannot lock members out.
	maxHandshaking = 128
	// closeGrace is how long Close lets the last answers take. One of them may say why
	// the node is stopping.
	closeGrace = time.Second
)

// Network implements raftnode.KeyedNetwork.
type Network struct {
	listener     net.Listener
	certificates *auth.Certificates
	checkKey     atomic.Pointer[func(key string) error]

	ctx     context.Context
	stop    context.CancelFunc
	serving sync.WaitGroup

	mu          sync.Mutex
	conns       map[*conn]bool
	handshaking []*conn // oldest first
	idle        map[route][]*conn
}

type route struct {
	addr  string
	hello raftnode.Hello
}

type helloReply struct {
	Refusal string `json:"refusal,omitempty"`
}

// New returns a network that accepts from a listener, which it closes in the end.
// With certificates, every connection is mutual TLS.
func New(listener net.Listener, certificates *auth.Certificates) *Network {
	n := &Network{listener: listener, certificates: certificates, conns: map[*conn]bool{}, idle: map[route][]*conn{}}
	n.ctx, n.stop = context.WithCancel(context.Background())
	return n
}

// conn is a connection that Close knows of.
type conn struct {
	net.Conn
	network   *Network
	socket    net.Conn
	scratch   []byte        // for the answers to calls
	key       func() string // of the other end, once the handshake is over
	idleSince time.Time
	answering atomic.Bool
}

func (n *Network) track(socket net.Conn) (*conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.ctx.Err() != nil {
		return nil, errors.Join(net.ErrClosed, socket.Close())
	}
	if len(n.conns) >= maxConnections {
		return nil, errors.Join(errors.New("too many peer connections"), socket.Close())
	}
	c := &conn{Conn: socket, network: n, socket: socket}
	c.key = sync.OnceValue(c.findKey)
	n.conns[c] = true
	return c, nil
}

// Close skips TLS's close_notify alert, which could block.
func (c *conn) Close() error {
	c.network.mu.Lock()
	delete(c.network.conns, c)
	c.network.mu.Unlock()
	return c.socket.Close()
}

// drop closes a connection that has nothing left to send.
func (c *conn) drop() { _ = c.Close() }

// Close implements raftnode.Network.
func (n *Network) Close() error {
	n.stop()
	err := n.listener.Close()
	n.closeAll(func(c *conn) bool { return !c.answering.Load() })
	grace := time.AfterFunc(closeGrace, func() {
		n.closeAll(func(*conn) bool { return true })
	})
	defer grace.Stop()
	n.serving.Wait()
	return err
}

func (n *Network) closeAll(which func(*conn) bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for c := range n.conns {
		if which(c) {
			c.socket.Close()
		}
	}
}

// Serve implements raftnode.Network.
func (n *Network) Serve(handler raftnode.Handler) {
	n.serving.Go(func() {
		for socket := range sockets.Accepted(n.listener) {
			if c, err := n.track(socket); err == nil {
				n.beginHandshake(c)
				n.serving.Go(func() { n.serve(c, handler) })
			}
		}
	})
	n.serving.Go(n.closeIdle)
}

func (n *Network) beginHandshake(c *conn) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.handshaking = append(n.handshaking, c)
	if len(n.handshaking) > maxHandshaking {
		oldest := n.handshaking[0]
		n.handshaking = slices.Delete(n.handshaking, 0, 1)
		delete(n.conns, oldest)
		oldest.socket.Close()
	}
}

func (n *Network) endHandshake(c *conn) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.handshaking = slices.DeleteFunc(n.handshaking, func(other *conn) bool { return other == c })
}

func (n *Network) serve(c *conn, handler raftnode.Handler) {
	if n.certificates != nil {
		c.Conn = tls.Server(c.socket, n.certificates.Peer())
	}
	var hello raftnode.Hello
	err := c.SetDeadline(time.Now().Add(handshakeTimeout))
	if err == nil {
		err = readLine(c, &hello)
	}
	n.endHandshake(c)
	if err == nil {
		hello.Key = c.key()
		var v helloReply
		if err = handler.Admit(hello); err != nil {
			v.Refusal = err.Error()
		}
		writeErr := json.NewEncoder(c).Encode(v)
		err = errors.Join(err, writeErr, c.SetDeadline(time.Time{}))
	}
	switch {
	case err != nil:
		c.drop()
	case hello.Stream != "":
		handler.Stream(hello, c)
	default:
		n.answerCalls(c, hello, handler)
		c.drop()
	}
}

// Dial implements raftnode.Network.
func (n *Network) Dial(ctx context.Context, addr string, hello raftnode.Hello) (net.Conn, error) {
	c, err := n.dial(ctx, addr, hello)
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (n *Network) dial(ctx context.Context, addr string, hello raftnode.Hello) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	c, err := n.track(sockets.Direct(socket))
	if err != nil {
		return nil, err
	}
	if n.certificates != nil {
		c.Conn = tls.Client(c.socket, n.certificates.Peer())
	}
	var v helloReply
	err = c.exchange(ctx, func() error {
		if err := json.NewEncoder(c).Encode(hello); err != nil {
			return err
		}
		return readLine(c, &v)
	})
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) {
		err = fmt.Errorf("it hung up (%w); is that a peer address, and do both nodes use TLS or neither?", io.EOF)
	}
	if err != nil {
		return nil, fmt.Errorf("greet %s: %w", addr, err)
	}
	err = n.checkPeer(c)
	if err == nil && v.Refusal != "" {
		err = errors.New(v.Refusal)
	}
	if err != nil {
		c.drop()
		return nil, err
	}
	return c, nil
}

// exchange runs some I/O, and closes the connection if that fails or ctx ends.
func (c *conn) exchange(ctx context.Context, use func() error) error {
	stop := context.AfterFunc(ctx, c.drop)
	err := use()
	if !stop() {
		return context.Cause(ctx)
	}
	if err != nil {
		c.drop()
	}
	return err
}

// readLine decodes a line. Neither side sends more until it is answered, or has
// answered, so nothing is read past it.
func readLine[T raftnode.Hello | helloReply](r io.Reader, into *T) error {
	line := make([]byte, 0, maxLineBytes)
	for len(line) == 0 || line[len(line)-1] != '\n' {
		if len(line) == cap(line) || len(line) > 0 && line[0] != '{' {
			return errors.New("that is no tidelog peer address")
		}
		n, err := r.Read(line[len(line):cap(line)])
		line = line[:len(line)+n]
		if n == 0 && err != nil {
			return err
		}
	}
	if line[0] != '{' || json.Unmarshal(line, into) != nil {
		return errors.New("that is no tidelog peer address")
	}
	return nil
}

package raftnode

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"golang.org/x/sync/semaphore"
)

// The kinds of stream.
const (
	raftStream     = "raft"
	snapshotStream = "snapshot"
)

const (
	// pooledConnections to a member carry heartbeats, appends and votes side by side.
	pooledConnections = 3
	// snapshotIdleTimeout also covers the receiver's last sync and its restore.
	snapshotIdleTimeout = 30 * time.Second
)

// link is Raft's transport, with corrections for the library's known faults in
// send.go and receive.go. Embedding keeps the optional interfaces, pre-vote's too.
//
// A member's Raft address is its id, which the roster resolves for each connection,
// so addresses can change without a quorum.
type link struct {
	*raft.NetworkTransport
	node *Node
	// bulk sends snapshots, whose connections need other deadlines.
	bulk     *raft.NetworkTransport
	incoming chan net.Conn
	requests chan raft.RPC // to Raft

	receiving *semaphore.Weighted // one snapshot at a time
	// installing is held while Raft installs a snapshot, and from fitting an append
	// to the latest snapshot until Raft has that append.
	installing *semaphore.Weighted

	mu        sync.Mutex
	followers map[string]progress
}

func newLink(n *Node, logger hclog.Logger) *link {
	l := &link{node: n, incoming: make(chan net.Conn), requests: make(chan raft.RPC), followers: map[string]progress{}}
	l.receiving = semaphore.NewWeighted(1)
	l.installing = semaphore.NewWeighted(1)
	open := func(s *streams) *raft.NetworkTransport {
		return raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
			Stream: s, Logger: logger, MaxPool: pooledConnections, MsgpackUseNewTimeFormat: true,
			MaxRPCsInFlight: 1, // pipelining can stall for good (hashicorp/raft#612)
		})
	}
	l.NetworkTransport = open(&streams{node: n, kind: raftStream, idle: 5 * n.config.ElectionTimeout, incoming: l.incoming})
	l.bulk = open(&streams{node: n, kind: snapshotStream, idle: snapshotIdleTimeout})
	return l
}

// SetHeartbeatHandler declines the fast path, which changes the term beside Raft's
// main goroutine and can make replicas diverge (hashicorp/raft#695).
func (*link) SetHeartbeatHandler(func(raft.RPC)) {}

func (l *link) Consumer() <-chan raft.RPC { return l.requests }

func (l *link) Close() error { return errors.Join(l.NetworkTransport.Close(), l.bulk.Close()) }

func (l *link) accept(hello Hello, conn net.Conn) {
	if hello.Stream == snapshotStream {
		conn = idleConn{conn, snapshotIdleTimeout}
	}
	select {
	case l.incoming <- conn:
	case <-l.node.ctx.Done():
		conn.Close()
	}
}

// streams implements raft.StreamLayer on the node's network.
type streams struct {
	node     *Node
	kind     string
	idle     time.Duration
	incoming <-chan net.Conn
}

func (s *streams) Accept() (net.Conn, error) {
	select {
	case conn := <-s.incoming:
		return conn, nil
	case <-s.node.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (s *streams) Close() error { return nil }

func (s *streams) Addr() net.Addr { return &net.UnixAddr{Net: "raft", Name: s.node.roster.id} }

func (s *streams) Dial(id raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	n := s.node
	to, known := n.roster.card(string(id))
	if !known {
		return nil, fmt.Errorf("no address is known for %s", id)
	}
	ctx, cancel := context.WithTimeout(n.ctx, n.callTimeout())
	defer cancel()
	hello := n.roster.hello(to)
	hello.Stream = s.kind
	conn, err := n.config.Network.Dial(ctx, to.PeerAddr, hello)
	if err != nil {
		return nil, err
	}
	return idleConn{conn, s.idle}, nil
}

// idleConn fails when it makes no progress, however long the whole transfer takes.
type idleConn struct {
	net.Conn
	timeout time.Duration
}

func (c idleConn) Read(p []byte) (int, error) {
	if err := c.SetReadDeadline(time.Now().Add(c.timeout)); err != nil {
		return 0, err
	}
	return c.Conn.Read(p)
}

func (c idleConn) Write(p []byte) (written int, err error) {
	const stepBytes = 256 << 10
	for written < len(p) && err == nil {
		var n int
		if err = c.SetWriteDeadline(time.Now().Add(c.timeout)); err == nil {
			n, err = c.Conn.Write(p[written:min(len(p), written+stepBytes)])
		}
		written += n
	}
	return written, err
}

package link

import (
	"context"
	"net"
	"time"

	"github.com/hashicorp/raft"
)

// streamLayer implements raft.StreamLayer on the node's network.
type streamLayer struct {
	env         Env
	ctx         context.Context
	kind        string
	idleTimeout time.Duration
	incoming    <-chan net.Conn
}

func (s *streamLayer) Accept() (net.Conn, error) {
	select {
	case conn := <-s.incoming:
		return conn, nil
	case <-s.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (s *streamLayer) Close() error { return nil }

func (s *streamLayer) Addr() net.Addr { return &net.UnixAddr{Net: "raft", Name: s.env.Self} }

func (s *streamLayer) Dial(id raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(s.ctx, s.env.CallTimeout)
	defer cancel()
	conn, err := s.env.Dial(ctx, string(id), s.kind)
	if err != nil {
		return nil, err
	}
	return idleConn{conn, s.idleTimeout}, nil
}

// ForSnapshots gives a stream the deadlines of one that carries a snapshot.
func ForSnapshots(conn net.Conn) net.Conn { return idleConn{conn, snapshotIdleTimeout} }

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
	for written < len(p) {
		if err := c.SetWriteDeadline(time.Now().Add(c.timeout)); err != nil {
			return written, err
		}
		n, err := c.Conn.Write(p[written:min(len(p), written+stepBytes)])
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

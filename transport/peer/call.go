package peer

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"time"

	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/transport/internal/sockets"
)

const (
	frameHeaderBytes = 8
	// maxFrameBytes covers the replies of the largest Raft entry.
	maxFrameBytes = 256 << 20
	// maxNonMemberBytes bounds a call from a node that names no cluster.
	maxNonMemberBytes = 16 << 10
	// smallFrameBytes go out in one write, and come in with one read.
	smallFrameBytes = 4 << 10

	maxIdlePerRoute = 8
	// The caller closes an idle connection long before the other end would.
	callerIdleTimeout = 30 * time.Second
	serverIdleTimeout = 2 * time.Minute
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func writeFrame(w io.Writer, body []byte) error {
	head := min(len(body), smallFrameBytes)
	frame := make([]byte, 0, frameHeaderBytes+head)
	frame = binary.LittleEndian.AppendUint32(frame, uint32(len(body)))
	frame = binary.LittleEndian.AppendUint32(frame, crc32.Checksum(body, castagnoli))
	_, err := w.Write(append(frame, body[:head]...))
	if err == nil && head < len(body) {
		_, err = w.Write(body[head:])
	}
	return err
}

// readFrame may read past the frame, which is safe since calls take turns.
func readFrame(r io.Reader, scratch []byte, limit int) ([]byte, error) {
	n, err := io.ReadAtLeast(r, scratch, frameHeaderBytes)
	if err != nil {
		return nil, err
	}
	size := int(binary.LittleEndian.Uint32(scratch))
	sum := binary.LittleEndian.Uint32(scratch[4:])
	if size > limit || size < n-frameHeaderBytes {
		return nil, fmt.Errorf("bad frame of %d bytes", size)
	}
	const stepBytes = 4 << 20 // allocate as the bytes arrive, not by the declared size
	body := append(make([]byte, 0, min(size, stepBytes)), scratch[frameHeaderBytes:n]...)
	for len(body) < size {
		have := len(body)
		step := min(size-len(body), stepBytes)
		body = slices.Grow(body, step)[:have+step]
		if _, err := io.ReadFull(r, body[have:]); err != nil {
			return nil, err
		}
	}
	if crc32.Checksum(body, castagnoli) != sum {
		return nil, errors.New("a frame was damaged on its way")
	}
	return body, nil
}

func (n *Network) answerCalls(c *conn, hello raftnode.Hello, handler raftnode.Handler) {
	limit := maxFrameBytes
	if hello.Cluster == "" {
		limit = maxNonMemberBytes
	}
	scratch := make([]byte, smallFrameBytes)
	for n.ctx.Err() == nil {
		if err := c.SetDeadline(time.Now().Add(serverIdleTimeout)); err != nil {
			return
		}
		request, err := readFrame(c, scratch, limit)
		if err != nil {
			return
		}
		c.answering.Store(true)
		answer := handler.Answer(n.ctx, hello, request)
		if err := c.SetWriteDeadline(time.Now().Add(serverIdleTimeout)); err != nil {
			return
		}
		if err := writeFrame(c, answer); err != nil {
			return
		}
		c.answering.Store(false)
	}
}

// Call implements raftnode.Network.
func (n *Network) Call(ctx context.Context, addr string, hello raftnode.Hello, request []byte) (answer []byte, err error) {
	to := route{addr, hello}
	c := n.takeIdle(to)
	if c == nil {
		if c, err = n.dial(ctx, addr, hello); err != nil {
			return nil, notSent{err}
		}
		c.scratch = make([]byte, smallFrameBytes)
	}
	err = c.exchange(ctx, func() (err error) {
		if err = writeFrame(c, request); err == nil {
			answer, err = readFrame(c, c.scratch, maxFrameBytes)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	c.idleSince = time.Now()
	n.mu.Lock()
	keep := len(n.idle[to]) < maxIdlePerRoute
	if keep {
		n.idle[to] = append(n.idle[to], c)
	}
	n.mu.Unlock()
	if !keep {
		c.drop()
	}
	return answer, nil
}

type notSent struct{ error }

func (e notSent) Unwrap() []error { return []error{e.error, raftnode.ErrNotSent} }

func (n *Network) takeIdle(to route) *conn {
	for {
		n.mu.Lock()
		idle := n.idle[to]
		if len(idle) == 0 {
			n.mu.Unlock()
			return nil
		}
		c := idle[len(idle)-1]
		n.idle[to] = idle[:len(idle)-1]
		n.mu.Unlock()
		// Skip a connection that the peer has closed: a call on it would end with an unknown outcome.
		open := time.Since(c.idleSince) < time.Millisecond || sockets.Peek(c.socket) == sockets.Quiet
		if open && n.checkPeer(c) == nil {
			return c
		}
		c.drop()
	}
}

func (n *Network) closeIdle() {
	for {
		select {
		case <-time.After(callerIdleTimeout):
		case <-n.ctx.Done():
			return
		}
		var stale []*conn
		n.mu.Lock()
		for to, idle := range n.idle {
			for len(idle) > 0 && time.Since(idle[0].idleSince) > callerIdleTimeout {
				stale = append(stale, idle[0])
				idle = idle[1:]
			}
			n.idle[to] = idle
			if len(idle) == 0 {
				delete(n.idle, to)
			}
		}
		n.mu.Unlock()
		for _, c := range stale {
			c.drop()
		}
	}
}

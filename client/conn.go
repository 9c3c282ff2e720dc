package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// idleTimeout ends a connection that is idle, or that the network has lost while
// its node still answers probes. A hung node is noticed much sooner, by them.
const idleTimeout = 2 * time.Minute

// A conn is an authenticated connection. It lives no longer than its owner, the
// context of a node or of the client.
type conn struct {
	addr    string
	owner   context.Context
	raw     net.Conn
	socket  net.Conn // raw, or TLS over it
	replies *resp.ReplyReader
	release func() bool // detaches from owner
	// received, if not nil, is set whenever bytes arrive, and makes idleTimeout apply.
	received *atomic.Bool
}

func dial(ctx, owner context.Context, options *Options, addr string, heard *atomic.Bool) (*conn, error) {
	limited, cancel := context.WithTimeout(ctx, options.ProbeTimeout)
	defer cancel()
	defer context.AfterFunc(owner, cancel)()

	c := &conn{addr: addr, owner: owner}
	err := c.open(limited, options)
	switch {
	case err == nil:
		c.received = heard
		return c, nil
	case owner.Err() != nil:
		return nil, context.Cause(owner)
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case limited.Err() != nil:
		return nil, noAnswer(addr, options.ProbeTimeout)
	case isConfigError(err), errors.Is(err, ErrUnavailable):
		return nil, err
	default:
		return nil, unavailable(addr, err)
	}
}

// isConfigError reports whether err blames the token or the TLS settings, which
// waiting will not fix.
func isConfigError(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plaintext := errors.AsType[tls.RecordHeaderError](err)
	return untrusted || plaintext || isTLSAlert(err) || isAny(err, ErrNoAuth, ErrWrongPass)
}

// isTLSAlert reports whether the peer turned the connection down, as for want of
// a client certificate. Package tls has no type for that.
func isTLSAlert(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "remote error"
}

func (c *conn) open(ctx context.Context, options *Options) error {
	raw, err := options.Dial(ctx, "tcp", c.addr)
	if err != nil {
		return err
	}
	c.raw = raw
	c.socket = raw
	c.replies = resp.NewReplyReader(c)
	c.release = context.AfterFunc(c.owner, c.interrupt)
	if err := c.handshake(ctx, options); err != nil {
		c.close()
		return err
	}
	return nil
}

func (c *conn) handshake(ctx context.Context, options *Options) error {
	if options.TLS != nil {
		config := options.TLS.Clone()
		if config.ServerName == "" {
			config.ServerName, _, _ = net.SplitHostPort(c.addr)
		}
		secure := tls.Client(c.raw, config)
		if err := secure.HandshakeContext(ctx); err != nil {
			return fmt.Errorf("TLS handshake with %s: %w", c.addr, err)
		}
		c.socket = secure
	}
	hello := newRequest("HELLO", "3")
	if options.Token != "" {
		hello.addWords("AUTH", "default", options.Token)
	}
	err := c.roundTrip(ctx, hello, func(r *resp.ReplyReader) { r.Reply() })
	// In TLS 1.3 a rejection of our certificate comes with the first reply.
	if alert := c.replies.Err(); isTLSAlert(alert) {
		return fmt.Errorf("TLS handshake with %s: %w", c.addr, alert)
	}
	return err
}

// Read feeds c.replies.
func (c *conn) Read(p []byte) (int, error) {
	if c.received == nil {
		return c.socket.Read(p)
	}
	c.extendDeadline()
	n, err := c.socket.Read(p)
	if n > 0 {
		c.received.Store(true)
	}
	return n, err
}

func (c *conn) extendDeadline() {
	// This fails only on a closed socket, which the next read reports.
	_ = c.socket.SetReadDeadline(time.Now().Add(idleTimeout))
}

// roundTrip sends one request on a connection that nobody else is using, and has
// decode read the reply unless it is a refusal. After any other error the
// connection is good only for closing.
func (c *conn) roundTrip(ctx context.Context, q request, decode func(*resp.ReplyReader)) error {
	defer context.AfterFunc(ctx, c.interrupt)()
	_, err := c.socket.Write(q.appendTo(nil, writeID{}))
	if err == nil {
		if serverErr := readServerError(c.replies); serverErr != nil {
			return serverErr
		}
		decode(c.replies)
		err = c.replies.Err()
	}
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	default:
		return c.wrapIOError(err)
	}
}

// wrapIOError turns a failure to read or write into the error that callers see.
func (c *conn) wrapIOError(err error) error {
	switch {
	case c.owner.Err() != nil:
		return context.Cause(c.owner)
	case errors.Is(err, resp.ErrBadReply):
		return &badReplyError{c.addr, err}
	default:
		return connectionLost(c.addr, err)
	}
}

// interrupt fails every read and write. It closes the raw socket, since the
// close_notify of TLS would wait for a hung peer.
func (c *conn) interrupt() { c.raw.Close() }

func (c *conn) close() {
	c.release()
	c.interrupt()
}

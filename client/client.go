package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

const (
	defaultAddr         = "127.0.0.1:7379"
	defaultProbeTimeout = 2 * time.Second
)

// Options configure a Client. The zero value suits a local `tidelog serve`.
type Options struct {
	// Addrs are the client addresses, as host:port, of some members of one
	// cluster. The default is 127.0.0.1:7379.
	Addrs []string
	// Pinned keeps the client to the one address in Addrs, leader or not.
	Pinned bool
	// Token is presented on every connection, unless it is empty.
	Token string
	// TLS turns TLS on. Without a ServerName, each node is verified against the
	// host in its address.
	TLS *tls.Config
	// Timeout bounds each call with its retries, as a context's deadline does.
	// In iterators and Writers it bounds each page, batch or outage, not the
	// whole. Zero leaves it all to the context.
	Timeout time.Duration
	// ProbeTimeout is how long a node may stay silent, when dialled or asked for
	// its state, before the client turns to another. The default is 2 s.
	ProbeTimeout time.Duration
	// Dial opens connections in place of a net.Dialer. TLS is laid over them.
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)
}

// A Client talks to one cluster. It is safe for concurrent use.
type Client struct {
	timeout time.Duration
	router  *router
	once    onceWindow
}

// New returns a Client, which must be closed. It connects on first use, and
// [Client.Ping] tells whether it can.
func New(options Options) (*Client, error) {
	options.Addrs = slices.Clone(options.Addrs)
	if len(options.Addrs) == 0 {
		options.Addrs = []string{defaultAddr}
	}
	for _, addr := range options.Addrs {
		if _, _, err := net.SplitHostPort(addr); err != nil {
			return nil, fmt.Errorf("address %q is not host:port", addr)
		}
	}
	if options.Pinned && len(options.Addrs) != 1 {
		return nil, fmt.Errorf("a pinned client takes one address, not %d", len(options.Addrs))
	}
	if options.Timeout < 0 || options.ProbeTimeout < 0 {
		return nil, errors.New("a timeout cannot be negative")
	}
	if options.ProbeTimeout == 0 {
		options.ProbeTimeout = defaultProbeTimeout
	}
	if options.Dial == nil {
		options.Dial = new(net.Dialer).DialContext
	}
	return &Client{timeout: options.Timeout, router: newRouter(options)}, nil
}

// Close closes every connection. Calls in progress fail with [ErrClosed].
func (c *Client) Close() error {
	c.router.close()
	return nil
}

// Ping checks that some node answers and accepts the token. It needs no quorum,
// and fails as soon as every known address has been tried.
func (c *Client) Ping(ctx context.Context) error {
	ctx, cancel := c.withTimeout(ctx)
	defer cancel()
	_, err := c.router.reselect(ctx)
	return err
}

// Do sends any command, such as INFO or NODE FLUSH, and returns its reply. An
// error reply is returned as a [*ServerError].
//
// Each call has a connection of its own and is never retried. If the command
// may have run although Do failed, the error matches [ErrOutcomeUnknown].
func (c *Client) Do(ctx context.Context, args ...string) (resp.Reply, error) {
	if len(args) == 0 {
		return resp.Reply{}, badCommand("no command given")
	}
	ctx, cancel := c.withTimeout(ctx)
	defer cancel()
	conn, err := c.router.dialDedicated(ctx)
	if err != nil {
		return resp.Reply{}, err
	}
	defer conn.close()
	var reply resp.Reply
	err = conn.roundTrip(ctx, newRequest(args...), func(r *resp.ReplyReader) { reply = r.Reply() })
	switch {
	case err == nil:
		return reply, nil
	case isAmbiguous(err):
		return resp.Reply{}, writeFailure(true, err)
	default:
		return resp.Reply{}, err
	}
}

// Config returns the settings whose names match a glob pattern, such as "*" (CONFIG GET).
func (c *Client) Config(ctx context.Context, pattern string) (map[string]string, error) {
	return read(ctx, c, command[map[string]string]{newRequest("CONFIG", "GET", pattern), decodeSettings})
}

// SetConfig changes a replicated setting, such as "history-retention" (CONFIG SET).
func (c *Client) SetConfig(ctx context.Context, name, value string) error {
	return c.writeOK(ctx, newRequest("CONFIG", "SET", name, value))
}

// withTimeout applies Options.Timeout.
func (c *Client) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	if c.timeout == 0 {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, c.timeout)
}

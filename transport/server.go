// Package transport serves a node to its clients, over RESP and HTTP.
package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/net/netutil"

	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/service"
	"github.com/tidelogdb/tidelog/transport/internal/session"
	"github.com/tidelogdb/tidelog/transport/internal/web"
)

// Config holds a server's settings. The listeners are required, and any other zero
// field takes its default.
type Config struct {
	// RESP and HTTP are closed with the server.
	RESP, HTTP net.Listener
	// Tokens and Certificates turn on authentication and TLS.
	Tokens       *auth.Tokens
	Certificates *auth.Certificates
	// HTTPHosts are the names, beside localhost and IP addresses, that HTTP requests may use.
	HTTPHosts []string

	// MaxConnections is for RESP. It is lowered if the process may open too few files.
	MaxConnections int
	// RequestTimeout should be the node's.
	RequestTimeout time.Duration
	// ClientTimeout is how long a client may take to authenticate, to send one
	// command, or to take any of a reply.
	ClientTimeout time.Duration

	// Metrics gets the server's metrics, and is what /metrics shows.
	Metrics *prometheus.Registry
	Pprof   bool
	Logger  *slog.Logger
}

// WithDefaults returns c with every zero field that has a default set to it.
func (c Config) WithDefaults() Config {
	c.MaxConnections = cmp.Or(c.MaxConnections, 10_000)
	c.RequestTimeout = cmp.Or(c.RequestTimeout, raftnode.Config{}.WithDefaults().RequestTimeout)
	c.ClientTimeout = cmp.Or(c.ClientTimeout, 30*time.Second)
	c.Metrics = cmp.Or(c.Metrics, prometheus.NewRegistry())
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	return c
}

// Server is a running RESP and HTTP server.
type Server struct {
	resp            *session.Server
	http            *http.Server
	stopHTTP        context.CancelCauseFunc
	shutdownTimeout time.Duration
}

// Serve starts serving a node. The server must be closed before the node is.
func Serve(node *raftnode.Node, config Config) (*Server, error) {
	c := config.WithDefaults()
	shared, err := service.New(node, c.Metrics)
	if err != nil {
		return nil, errors.Join(err, c.RESP.Close(), c.HTTP.Close())
	}
	var secure *tls.Config
	allowed := c.allowedConnections()
	httpListener := netutil.LimitListener(c.HTTP, allowed.http)
	if c.Certificates != nil {
		secure = c.Certificates.Server()
		httpListener = tls.NewListener(httpListener, secure)
	}
	ctx, stop := context.WithCancelCause(context.Background())
	s := &Server{stopHTTP: stop, shutdownTimeout: c.RequestTimeout}
	s.resp = session.Serve(c.RESP, session.Config{
		Service: shared, Tokens: c.Tokens, TLS: secure, MaxConnections: allowed.resp,
		RequestTimeout: c.RequestTimeout, ClientTimeout: c.ClientTimeout,
	})
	s.http = &http.Server{
		Handler: web.Handler(web.Config{
			Service: shared, Tokens: c.Tokens, Metrics: c.Metrics, Pprof: c.Pprof, Hosts: c.HTTPHosts,
			MaxConnections: allowed.http, ClientTimeout: c.ClientTimeout, Logger: c.Logger,
		}),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: c.ClientTimeout, IdleTimeout: c.ClientTimeout, MaxHeaderBytes: 64 << 10,
		ErrorLog: slog.NewLogLogger(c.Logger.Handler(), slog.LevelDebug),
	}
	go func() {
		if err := s.http.Serve(httpListener); !errors.Is(err, http.ErrServerClosed) {
			c.Logger.Error("the HTTP server has stopped", "error", err)
		}
	}()
	return s, nil
}

// Close stops taking requests, and gives those that are running time to finish.
func (s *Server) Close() error {
	s.stopHTTP(errors.New("the node is stopping"))
	ctx, cancel := context.WithTimeout(context.Background(), s.shutdownTimeout)
	defer cancel()
	err := s.resp.Close()
	if s.http.Shutdown(ctx) != nil {
		err = errors.Join(err, s.http.Close())
	}
	return err
}

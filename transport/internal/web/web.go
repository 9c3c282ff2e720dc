// Package web serves the HTTP port: health checks, metrics, the JSON API and the console.
package web

import (
	"log/slog"
	"net/http"
	"net/http/pprof"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/command"
	"github.com/tidelogdb/tidelog/transport/internal/service"
)

// Config holds the handler's settings.
type Config struct {
	Service *service.Service
	// Tokens is nil if none is needed.
	Tokens  *auth.Tokens
	Metrics prometheus.Gatherer
	Pprof   bool
	// Hosts are the names, beside localhost and IP addresses, that requests may use.
	Hosts []string
	// ClientTimeout is how long a client may take to send a request, or to take any
	// of a reply.
	ClientTimeout time.Duration
	Logger        *slog.Logger
}

// Handler returns all routes.
func Handler(c Config) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { check(w, c.Service.Node.Err()) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		var err error
		if _, refusal := c.Service.Node.Barrier(); refusal != nil {
			err = refusal
		}
		check(w, err)
	})
	mux.Handle("GET /metrics", c.needing(auth.Read, promhttp.HandlerFor(c.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4})))
	if c.Pprof {
		mux.Handle("GET /debug/pprof/", c.needing(auth.Admin, http.HandlerFunc(pprof.Index)))
		mux.Handle("GET /debug/pprof/profile", c.needing(auth.Admin, http.HandlerFunc(pprof.Profile)))
		mux.Handle("GET /debug/pprof/trace", c.needing(auth.Admin, http.HandlerFunc(pprof.Trace)))
	}
	return mux
}

// check answers a probe, which needs no token and so is told no details.
func check(w http.ResponseWriter, err error) {
	if err != nil {
		http.Error(w, "unavailable", http.StatusServiceUnavailable)
	} else {
		http.Error(w, "ok", http.StatusOK)
	}
}

func (c *Config) caller(r *http.Request) command.Caller {
	token, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	return command.Caller{Tokens: c.Tokens, Hash: auth.HashOf([]byte(token))}
}

func (c *Config) needing(right auth.Right, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch grant := c.caller(r).Grant(); {
		case grant.Right == auth.None:
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "a token is needed", http.StatusUnauthorized)
		case grant.Right < right:
			http.Error(w, "this needs "+right.String()+" rights", http.StatusForbidden)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

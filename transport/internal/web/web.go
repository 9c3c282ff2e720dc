// Package web serves the HTTP port: health checks, metrics, the JSON API and the console.
//
// The API has no semantics of its own. A route turns a request into the words of a
// command, which are parsed, authorized and run as they are for RESP, and a shape
// turns the reply into JSON as it streams by.
package web

import (
	"log/slog"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tidelogdb/tidelog/transport/auth"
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
	// MaxConnections is how many the listener takes at once.
	MaxConnections int
	// ClientTimeout is how long a client may take to send a request, or to take any
	// of a reply.
	ClientTimeout time.Duration
	Logger        *slog.Logger
}

type server struct {
	Config
	limits
}

// Handler returns all routes.
func Handler(c Config) http.Handler { return (&server{c, newLimits(c.MaxConnections)}).handler() }

func (s *server) handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { probe(w, s.Service.Node.Err() == nil) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		_, refusal := s.Service.Node.Barrier()
		probe(w, refusal == nil)
	})
	metrics := promhttp.HandlerFor(s.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
	mux.Handle("GET /metrics", s.guard(metrics, s.knownHostOrToken, sameOrigin, s.needing(auth.Read)))
	if s.Pprof {
		for name, serve := range map[string]http.HandlerFunc{"": pprof.Index, "profile": pprof.Profile, "trace": pprof.Trace} {
			mux.Handle("GET /debug/pprof/"+name, s.guard(serve, s.knownHost, sameOrigin, s.needing(auth.Admin)))
		}
	}
	mux.Handle("/v1/", s.guard(http.HandlerFunc(s.dispatch), s.knownHost, sameOrigin, s.needing(auth.Read)))
	// These are the same for everyone, so other sites may link to them.
	for pattern, file := range staticFiles() {
		mux.Handle(pattern, s.guard(file, s.knownHost))
	}
	return withDeadlines(s.ClientTimeout, withPolicies(mux))
}

// probe answers a health check, which needs no token and so is told no details.
func probe(w http.ResponseWriter, healthy bool) {
	if healthy {
		http.Error(w, "ok", http.StatusOK)
	} else {
		http.Error(w, "unavailable", http.StatusServiceUnavailable)
	}
}

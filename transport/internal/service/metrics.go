package service

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

// Metrics counts requests, over whichever protocol they came.
type Metrics struct {
	// Connections is the number of open RESP connections.
	Connections   atomic.Int64
	requests      []prometheus.Counter // by command.Spec.Index
	refusals      *prometheus.CounterVec
	reads, writes prometheus.Observer
}

func newMetrics(registry prometheus.Registerer) (*Metrics, error) {
	requests := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "tidelog_requests_total", Help: "Commands received."}, []string{"command"})
	refusals := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "tidelog_errors_total", Help: "Error replies."}, []string{"code"})
	latency := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "tidelog_request_seconds", Help: "Time to answer a read, or the writes that arrived together.",
		Buckets: prometheus.ExponentialBuckets(0.0001, 2, 17),
	}, []string{"kind"})
	m := &Metrics{refusals: refusals, reads: latency.WithLabelValues("read"), writes: latency.WithLabelValues("write")}
	for _, spec := range command.All {
		m.requests = append(m.requests, requests.WithLabelValues(spec.Name))
	}
	connections := prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "tidelog_connections", Help: "Open RESP connections."},
		func() float64 { return float64(m.Connections.Load()) })
	return m, errors.Join(registry.Register(requests), registry.Register(refusals), registry.Register(latency), registry.Register(connections))
}

// Received counts a command.
func (m *Metrics) Received(spec *command.Spec) { m.requests[spec.Index].Inc() }

// Refused counts an error reply.
func (m *Metrics) Refused(refusal *fsm.Error) { m.refusals.WithLabelValues(string(refusal.Code)).Inc() }

// Wrote records the latency of writes that were submitted at start.
func (m *Metrics) Wrote(start time.Time) { m.writes.Observe(time.Since(start).Seconds()) }

func (m *Metrics) read(start time.Time) { m.reads.Observe(time.Since(start).Seconds()) }

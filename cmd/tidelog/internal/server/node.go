package server

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/transport"
	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/peer"
)

// stopTimeout bounds a stop, which a disk that hangs would hold up for ever.
// Nothing that was acknowledged depends on a clean one.
const stopTimeout = time.Minute

var errStopHangs = errors.New("gave up waiting for the node to stop")

// serverPlan is a node that has yet to start.
type serverPlan struct {
	node             raftnode.Config
	server           transport.Config
	ports            []port
	peers            net.Listener
	peerCertificates *auth.Certificates
	logLevel         *slog.LevelVar
}

// server is a running node with its ports.
type server struct {
	node    *raftnode.Node
	clients *transport.Server
}

// start takes over the plan's listeners, also if it fails.
func (p serverPlan) start() (*server, error) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	p.node.Network = peer.New(p.peers, p.peerCertificates)
	p.node.Metrics = registry
	p.server.Metrics = registry
	p.server.Logger = p.node.Logger
	p.server.RequestTimeout = p.node.RequestTimeout
	node, err := raftnode.Open(p.node)
	if err != nil {
		return nil, errors.Join(err, p.server.RESP.Close(), p.server.HTTP.Close())
	}
	clients, err := transport.Serve(node, p.server)
	if err != nil {
		return nil, errors.Join(err, node.Close())
	}
	return &server{node, clients}, nil
}

// stop returns why the node failed, if it did.
func (s *server) stop() error {
	stopped := make(chan error, 1)
	go func() {
		if s.node.Err() == nil {
			// First, so that clients find a leader when their connections close. Close
			// tries once more, and reports a failure.
			_ = s.node.StepDown(context.Background())
		}
		stopped <- errors.Join(s.clients.Close(), s.node.Close())
	}()
	select {
	case err := <-stopped:
		return errors.Join(s.node.Err(), err)
	case <-time.After(stopTimeout):
		return errors.Join(s.node.Err(), errStopHangs)
	}
}

package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/net/netutil"

	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/storage/vfs"
	"github.com/tidelogdb/tidelog/transport/peer"
)

func healingFlags() []cli.Flag {
	const category = "Healing"
	return []cli.Flag{
		&cli.BoolFlag{Name: "no-heal", Category: category, DisableDefaultText: true,
			Usage: "exit on damage, and do not mend it from the other members"},
		&cli.BoolFlag{Name: "no-scrub", Category: category, DisableDefaultText: true,
			Usage: "do not check the files in the background"},
	}
}

// supervisor runs a node, and heals it and runs it again whenever that may help.
type supervisor struct {
	plan serverPlan
	// joining ends if the cluster to join rejects the node's token.
	joining context.Context

	// started is set once the node has run, and hasHealed once it has stopped to heal.
	started, hasHealed bool
}

// run takes over the plan's listeners. It returns nil after ctx has ended, and all has stopped.
func (s *supervisor) run(ctx context.Context) error {
	s.plan.node.Healing.Supervised = true
	for {
		cause := s.serve(ctx)
		if ctx.Err() != nil || errors.Is(cause, errStopHangs) {
			return cause
		}
		err := s.overcome(ctx, cause)
		if ctx.Err() != nil {
			return nil
		}
		if err == nil {
			err = s.plan.openPorts()
		}
		if err != nil {
			return err
		}
	}
}

// overcome returns nil if the node is to start again after a failure.
func (s *supervisor) overcome(ctx context.Context, cause error) error {
	if s.hasHealed && vfs.IsFull(cause) { // it would have sat that out, had it not stopped to heal
		s.plan.node.Logger.Warn("no space to start again; retrying", "error", cause)
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
		return nil
	}
	if !raftnode.CanHeal(cause) {
		return cause
	}
	s.hasHealed = true
	err := s.heal(ctx, cause)
	if err == nil || errors.Is(err, raftnode.ErrRemoved) {
		return err
	}
	return fmt.Errorf("%w\nIt has not healed: %w", cause, err)
}

func (s *supervisor) serve(ctx context.Context) error {
	running, err := s.plan.start()
	if err != nil {
		return err
	}
	s.started = true
	config := &s.plan.node
	config.Logger.Info("serving", "name", running.node.Status().Name, "addr", config.Addr, "peer_addr", config.PeerAddr,
		"http_addr", config.HTTPAddr, "data_dir", config.Dir, "version", config.Version)
	rejected := s.joining.Done()
	for {
		select {
		case <-running.node.Done():
			return running.stop()
		case <-ctx.Done():
			return running.stop()
		case <-rejected: // A node that has been a member needs the token only to find others.
			rejected = nil
			if running.node.Status().Cluster == "" && !s.hasHealed {
				return errors.Join(context.Cause(s.joining), running.stop())
			}
		}
	}
}

// heal keeps the clients' port closed, so that they go to other nodes at once.
func (s *supervisor) heal(ctx context.Context, cause error) error {
	plan := &s.plan
	if err := plan.openPorts(); err != nil {
		return err
	}
	plan.server.RESP.Close()
	defer plan.answerProbes()()
	config := plan.node
	config.Network = peer.New(plan.peers, plan.peerCertificates)
	return raftnode.Heal(ctx, config, cause)
}

// answerProbes says on the HTTP port that the node is alive and not ready, until stop is called.
// Otherwise whatever watches it would restart it in the middle of a long transfer.
func (p *serverPlan) answerProbes() (stop func()) {
	const maxConnections = 64
	listener := netutil.LimitListener(p.server.HTTP, maxConnections)
	if certificates := p.server.Certificates; certificates != nil {
		listener = tls.NewListener(listener, certificates.Server())
	}
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/healthz" {
				http.Error(w, "ok", http.StatusOK)
			} else {
				http.Error(w, "unavailable", http.StatusServiceUnavailable)
			}
		}),
		ReadTimeout: 5 * time.Second, WriteTimeout: 5 * time.Second,
		ErrorLog: slog.NewLogLogger(p.node.Logger.Handler(), slog.LevelDebug),
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = server.Serve(listener) // which closes it in the end
	}()
	return func() {
		_ = server.Close() // the next listener reports a port that is still taken
		<-ended
	}
}

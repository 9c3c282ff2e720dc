// Package service runs commands on a node. It is what the RESP and HTTP servers
// have in common, so both give the same answers under the same rights.
package service

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

// Service serves one node.
type Service struct {
	Node    *raftnode.Node
	Metrics *Metrics
	started time.Time
	turns   turns
}

// New returns a node's service, with its metrics registered.
func New(node *raftnode.Node, registry prometheus.Registerer) (*Service, error) {
	metrics, err := newMetrics(registry)
	return &Service{Node: node, Metrics: metrics, started: time.Now()}, err
}

// Fence lets reads share one check of the quorum, if all of them had arrived before
// it. The zero value has not been passed.
type Fence struct {
	passed  bool
	present storage.Instant
}

// Pass brings the node's replica up to date, unless the fence has done so.
func (s *Service) Pass(fence *Fence) *fsm.Error {
	if fence.passed {
		return nil
	}
	present, refusal := s.Node.Barrier()
	*fence = Fence{refusal == nil, present}
	return refusal
}

// Run runs an authorized request of any kind but Session, and waits for it. If the
// error is an *fsm.Error, nothing was written to out; after another, part of a
// reply may have been.
func (s *Service) Run(ctx context.Context, r *command.Request, fence *Fence, out fsm.Sink) error {
	if refusal := s.Node.RequireVersion(r.Command.Op.Since()); refusal != nil {
		return refusal
	}
	switch r.Spec.Kind {
	case command.Read:
		return s.read(ctx, r, fence, out)
	case command.Write:
		return s.write(r, out)
	}
	return handlers[r.Spec.Index](s, call{ctx, r, fence, out})
}

func (s *Service) write(r *command.Request, out fsm.Sink) error {
	if refusal := s.Node.NoSpace(); refusal != nil && r.Command.Op.Grows() {
		return refusal
	}
	defer s.Metrics.Wrote(time.Now())
	reply, refusal := s.Node.Write(&r.Command)
	if refusal != nil {
		return refusal
	}
	return reply.Replay(out)
}

func (s *Service) read(ctx context.Context, r *command.Request, fence *Fence, out fsm.Sink) error {
	c := &r.Command
	start := time.Now()
	present := storage.Instant(start.UnixMilli())
	if !r.Stale {
		if refusal := s.Pass(fence); refusal != nil {
			return refusal
		}
		present = fence.present
	}
	if c.Op == fsm.OpTxTail {
		return s.tail(ctx, r, out)
	}
	if !r.Stale {
		if refusal := s.tickIfNeeded(c, present); refusal != nil {
			return refusal
		}
	}
	defer s.Metrics.read(start)
	return s.Node.Machine().Query(c, present, s.newPacer(ctx, out))
}

// ReadTransaction answers an EXEC that changes nothing. It writes nothing to client, which is
// only watched in case it goes away.
func (s *Service) ReadTransaction(ctx context.Context, c *fsm.Command, fence *Fence, client fsm.Sink) (fsm.Reply, error) {
	start := time.Now()
	if refusal := s.Pass(fence); refusal != nil {
		return nil, refusal
	}
	if refusal := s.tickIfNeeded(c, fence.present); refusal != nil {
		return nil, refusal
	}
	defer s.Metrics.read(start)
	return s.Node.Machine().QueryTx(c, fence.present, s.newPacer(ctx, client).Err)
}

func (s *Service) tickIfNeeded(c *fsm.Command, present storage.Instant) *fsm.Error {
	if !s.Node.Machine().NeedsTick(c, present) {
		return nil
	}
	if _, refusal := s.Node.Write(&fsm.Command{Op: fsm.OpTick}); refusal != nil {
		return fsm.Refuse(fsm.TryAgain, "the clock could not be moved: %s", refusal.Message)
	}
	return s.Pass(&Fence{})
}

// tail waits for a commit that matches, and checks the quorum again whenever the
// leader changes: a node that is cut off must not look like one with no news.
func (s *Service) tail(ctx context.Context, r *command.Request, out fsm.Sink) error {
	leaderChanged := s.Node.LeaderChanged()
	tail, err := s.Node.Machine().Tail(&r.Command)
	if err != nil {
		return err
	}
	var timeout <-chan time.Time
	if r.Block > 0 {
		timer := time.NewTimer(r.Block)
		defer timer.Stop()
		timeout = timer.C
	}
	waiting := r.Block != 0
	if waiting {
		defer s.Node.FollowClosely()()
	}
	checkQuorum := !s.Node.HasLeader()
	for {
		reloaded := r.Reloaded()
		if checkQuorum {
			if refusal := s.Pass(&Fence{}); refusal != nil {
				return refusal
			}
		}
		if found, err := tail.Poll(); err != nil {
			return err
		} else if refusal := r.Reauthorize(); refusal != nil {
			return refusal
		} else if found || !waiting {
			return tail.Send(out)
		}
		changed, stop := tail.Watch()
		select {
		case <-changed:
			checkQuorum = false
		case <-reloaded:
			checkQuorum = false
		case <-leaderChanged:
			leaderChanged = s.Node.LeaderChanged()
			checkQuorum = true
		case <-timeout:
			waiting = false
			checkQuorum = false
		case <-ctx.Done():
			err = fsm.Refuse(fsm.TryAgain, "%v", context.Cause(ctx))
		}
		stop()
		if err != nil {
			return err
		}
	}
}

// Refusal returns the reply for an error of Run, if none of its reply was sent. A
// node that cannot read its files is about to stop, and another one can answer.
func Refusal(err error) *fsm.Error {
	if refusal, ok := errors.AsType[*fsm.Error](err); ok {
		return refusal
	}
	return fsm.Refuse(fsm.TryAgain, "this node cannot answer: %v", err)
}

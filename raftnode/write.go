package raftnode

import (
	"context"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/commit"
)

// Write commits one command, in no order with any other.
func (n *Node) Write(c *fsm.Command) (fsm.Reply, *fsm.Error) {
	if refusal := n.RequireVersion(c.Op.Since()); refusal != nil {
		return nil, refusal
	}
	return n.commits.Write(c)
}

// NoSpace returns the refusal for writes that add data, while this node or any
// voter is short of disk space, and else nil.
func (n *Node) NoSpace() *fsm.Error { return n.disk.noSpace.Load() }

// Proposal is some writes that commit together, each as its own transaction.
type Proposal struct {
	// Commands are encoded. They are the node's once submitted.
	Commands [][]byte
	// Behind says that nobody waits for the outcome.
	Behind bool

	submitted commit.Proposal
}

// Done is closed when the proposal has an outcome, which is in bounded time.
func (p *Proposal) Done() <-chan struct{} { return p.submitted.Done() }

// Wait returns a reply for each command, or else the refusal of them all:
// fsm.TryAgain if they were not applied, and fsm.Unknown if they may have been. It is
// fsm.Upgrade if one needs a later cluster version; see Node.RequireVersion.
func (p *Proposal) Wait() ([]fsm.Reply, *fsm.Error) {
	result, refusal := p.submitted.Wait()
	return result.Replies, refusal
}

// Lane keeps one client's writes in order. Once one is told to try again, so are
// all later ones until Resume: a client that sends them again must not find that
// some have overtaken the others. One goroutine at a time may submit.
type Lane struct{ lane *commit.Lane }

// NewLane returns a lane, which needs no closing.
func (n *Node) NewLane() *Lane { return &Lane{lane: n.commits.NewLane()} }

// Submit queues a proposal. If the node's queue is full it waits for room, for up
// to the request timeout.
func (l *Lane) Submit(p *Proposal) {
	p.submitted = commit.Proposal{Commands: p.Commands, Behind: p.Behind}
	p.Commands = nil
	l.lane.Submit(&p.submitted)
}

// Refusal returns what the lane's writes are being refused with, or nil.
func (l *Lane) Refusal() *fsm.Error { return l.lane.Refusal() }

// Resume lets writes through again.
func (l *Lane) Resume() { l.lane.Resume() }

// Drain waits until none of the lane's writes is left to commit, and reports false
// if ctx ends first.
func (l *Lane) Drain(ctx context.Context) bool { return l.lane.Drain(ctx) }

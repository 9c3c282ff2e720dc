package raftnode

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tidelogdb/tidelog/fsm"
)

const (
	// maxQueuedBytes of writes may wait to commit, and maxBehindBytes of those that
	// nobody waits for. Past that, Submit blocks.
	maxQueuedBytes = 64 << 20
	maxBehindBytes = 32 << 20
	// commandOverheadBytes is what a queued command counts beside its encoding.
	commandOverheadBytes = 64
	// behindPatience is how many request timeouts such a write waits for a leader.
	behindPatience = 6
)

// Proposal is some writes that commit together, each as its own transaction.
type Proposal struct {
	// Commands are encoded. They are the node's once submitted.
	Commands [][]byte
	// Behind says that nobody waits for the outcome.
	Behind bool

	forwarded bool // by a follower, which tries again by itself
	bytes     int64
	budget    *semaphore.Weighted
	deadline  time.Time
	done      chan struct{}
	index     uint64
	replies   []fsm.Reply
	refusal   *fsm.Error
}

// Done is closed when the proposal has an outcome, which is in bounded time.
func (p *Proposal) Done() <-chan struct{} { return p.done }

// Wait returns a reply for each command, or else the refusal of them all:
// fsm.TryAgain if they were not applied, and fsm.Unknown if they may have been.
func (p *Proposal) Wait() ([]fsm.Reply, *fsm.Error) {
	<-p.done
	return p.replies, p.refusal
}

func (p *Proposal) finish(index uint64, replies []fsm.Reply, refusal *fsm.Error) {
	if p.budget != nil {
		p.budget.Release(p.bytes)
	}
	p.Commands = nil
	p.index = index
	p.replies = replies
	p.refusal = refusal
	close(p.done)
}

// Lane keeps one client's writes in order. Once one is told to try again, so are
// all later ones until Resume: a client that sends them again must not find that
// some have overtaken the others. One goroutine at a time may submit.
type Lane struct {
	committer *committer

	// Guarded by committer.mu:
	queued   []*Proposal
	inFlight bool
	refusal  *fsm.Error
}

// NewLane returns a lane, which needs no closing.
func (n *Node) NewLane() *Lane { return &Lane{committer: n.commits} }

// Submit queues a proposal. If the node's queue is full it waits for room, for up
// to the request timeout.
func (l *Lane) Submit(p *Proposal) {
	c := l.committer
	timeout := c.node.config.RequestTimeout
	budget := c.budget
	limit := int64(maxQueuedBytes)
	p.done, p.deadline = make(chan struct{}), time.Now().Add(timeout)
	if p.Behind {
		p.deadline = p.deadline.Add((behindPatience - 1) * timeout)
		budget = c.behindBudget
		limit = maxBehindBytes
	}
	for _, command := range p.Commands {
		p.bytes += int64(len(command)) + commandOverheadBytes
	}
	p.bytes = min(p.bytes, limit)
	if budget.TryAcquire(p.bytes) {
		p.budget = budget
	} else if l.Refusal() == nil {
		ctx, cancel := context.WithTimeout(c.node.ctx, timeout)
		if budget.Acquire(ctx, p.bytes) == nil {
			p.budget = budget
		}
		cancel()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if l.refusal == nil && c.closed {
		l.refusal = fsm.Refuse(fsm.TryAgain, "%v", errStopped)
	} else if l.refusal == nil && p.budget == nil {
		l.refusal = fsm.Refuse(fsm.TryAgain, "overloaded: too many writes are waiting to commit")
	}
	if l.refusal != nil {
		p.finish(0, nil, l.refusal)
		return
	}
	l.queued = append(l.queued, p)
	if !l.inFlight {
		c.markReady(l, l.queued[len(l.queued)-1:])
	}
}

// Refusal returns what the lane's writes are being refused with, or nil.
func (l *Lane) Refusal() *fsm.Error {
	l.committer.mu.Lock()
	defer l.committer.mu.Unlock()
	return l.refusal
}

// Resume lets writes through again.
func (l *Lane) Resume() {
	l.committer.mu.Lock()
	defer l.committer.mu.Unlock()
	l.refusal = nil
}

// Drain waits until none of the lane's writes is left to commit, and reports false
// if ctx ends first.
func (l *Lane) Drain(ctx context.Context) bool {
	return l.committer.settled.Await(ctx.Done(), func() bool {
		l.committer.mu.Lock()
		defer l.committer.mu.Unlock()
		return len(l.queued) == 0 && !l.inFlight
	})
}

// expire refuses the queued proposals whose time is up, and all behind them.
func (l *Lane) expire(now time.Time, cause *fsm.Error) {
	kept := l.queued[:0]
	refusing := false
	for _, p := range l.queued {
		late := p.forwarded || now.After(p.deadline)
		refusing = refusing || late && !p.Behind
		switch {
		case refusing:
			l.refusal = cause
			defer p.finish(0, nil, cause) // the last first: a BEHIND write is accepted when its turn comes
		case late:
			l.committer.dropped(len(p.Commands), cause)
			p.finish(0, nil, fsm.Refuse(fsm.Unknown, "dropped"))
		default:
			kept = append(kept, p)
		}
	}
	l.queued = kept
}

// Write commits one command, in no order with any other.
func (n *Node) Write(c *fsm.Command) (fsm.Reply, *fsm.Error) {
	p := n.submit(c)
	if _, refusal := p.Wait(); refusal != nil {
		return nil, refusal
	}
	return p.replies[0], p.replies[0].Refusal()
}

func (n *Node) submit(c *fsm.Command) *Proposal {
	p := &Proposal{Commands: [][]byte{c.Append(nil)}}
	n.NewLane().Submit(p)
	return p
}

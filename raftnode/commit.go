package raftnode

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
)

const (
	// maxGroupBytes bounds an entry, unless one proposal is larger.
	maxGroupBytes = 2 << 20
	// A group of largeGroupBytes costs more in work than in syncs, so it neither
	// lingers nor waits for the group ahead of it.
	largeGroupBytes = 64 << 10
	maxGroups       = 2
	maxLinger       = 500 * time.Microsecond
)

// committer gathers the writes that are waiting into one Raft entry. A lane is in
// one group at a time, which keeps its writes in order. Only a forwarded group whose
// outcome is unknown can take effect after a later one.
type committer struct {
	node                 *Node
	budget, behindBudget *semaphore.Weighted
	wake                 chan struct{}
	settled              broadcast.Signal

	mu            sync.Mutex
	ready         []*Lane // those with proposals, and none in flight
	readyCommands int
	readyBytes    int64
	groups        int // in flight
	// expected is how many commands the writers of the last round will send, if
	// they send again at once. It is 0 for a lone writer.
	expected int
	closed   bool
	warned   time.Time
}

// group is the proposals of one entry.
type group struct {
	parts     []part
	commands  [][]byte
	deadline  time.Time
	forwarded bool // holds a follower's proposal, which must not travel again
}

type part struct {
	lane      *Lane
	proposals []*Proposal
}

func newCommitter(n *Node) *committer {
	return &committer{
		node: n, wake: make(chan struct{}, 1),
		budget: semaphore.NewWeighted(maxQueuedBytes), behindBudget: semaphore.NewWeighted(maxBehindBytes),
	}
}

// markReady counts the last proposals of a lane that is not in flight.
func (c *committer) markReady(l *Lane, proposals []*Proposal) {
	if len(proposals) == 0 {
		return
	}
	first := len(c.ready) == 0
	if len(proposals) == len(l.queued) {
		c.ready = append(c.ready, l)
	}
	for _, p := range proposals {
		c.readyCommands = c.readyCommands + len(p.Commands)
		c.readyBytes = c.readyBytes + p.bytes
	}
	if c.readyBytes >= largeGroupBytes || c.groups == 0 && (first || c.readyCommands >= c.expected) {
		c.rouse()
	}
}

func (c *committer) rouse() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *committer) run() {
	n := c.node
	var lingered <-chan time.Time
	for n.ctx.Err() == nil {
		waited := false
		select {
		case <-c.wake:
		case <-lingered:
			waited = true
		case <-n.ctx.Done():
		}
		c.mu.Lock()
		large := c.readyBytes >= largeGroupBytes
		switch {
		case len(c.ready) == 0 || c.groups >= maxGroups || c.groups > 0 && !large:
		case large || waited || c.readyCommands >= c.expected:
			g := c.take()
			n.workers.Go(func() { c.commit(g) })
			lingered = nil
		case lingered == nil:
			lingered = time.After(maxLinger)
		}
		c.mu.Unlock()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.expire(fsm.Refuse(fsm.TryAgain, "%v", errStopped))
}

// take moves the ready lanes into a group, as far as they fit.
func (c *committer) take() *group {
	g := &group{commands: make([][]byte, 0, c.readyCommands), parts: make([]part, 0, len(c.ready))}
	var bytes int64
	for len(c.ready) > 0 && bytes < maxGroupBytes {
		l := c.ready[0]
		taken := 0
		for _, p := range l.queued {
			c.readyCommands = c.readyCommands - len(p.Commands)
			c.readyBytes = c.readyBytes - p.bytes
			if bytes >= maxGroupBytes {
				continue
			}
			taken++
			if g.deadline.IsZero() || p.deadline.Before(g.deadline) {
				g.deadline = p.deadline
			}
			g.commands = append(g.commands, p.Commands...)
			g.forwarded = g.forwarded || p.forwarded
			bytes = bytes + p.bytes
		}
		g.parts = append(g.parts, part{l, l.queued[:taken:taken]})
		l.queued = l.queued[taken:]
		l.inFlight = true
		c.ready = c.ready[1:]
		if len(l.queued) == 0 {
			l.queued = nil // or an idle lane would hold on to what it sent
		}
	}
	c.groups++
	if len(c.ready) > 0 {
		c.rouse()
	}
	return g
}

func (c *committer) commit(g *group) {
	n := c.node
	changed := c.node.leaderChanged.Next()
	// A write that has waited for most of its time still gets a fair attempt.
	timeout := n.config.RequestTimeout
	ctx, cancel := context.WithTimeout(n.ctx, min(max(time.Until(g.deadline), timeout/5), timeout))
	defer cancel()
	var index uint64
	var replies []fsm.Reply
	var refusal *fsm.Error
	_, established := n.leading()
	switch leader := n.leader(); {
	case established:
		index, replies, refusal = n.propose(ctx, g.commands)
	case leader == n.roster.id:
		// Its stamps must wait until it knows how far the replicated clock has come.
		refusal = fsm.Refuse(fsm.TryAgain, "the new leader has not yet committed an entry")
	case leader == "" || g.forwarded:
		refusal = n.noLeader()
	default:
		index, replies, refusal = n.forward(ctx, leader, g.commands)
	}
	if refusal != nil && refusal.Code == fsm.TryAgain {
		if !g.forwarded {
			pause(n.ctx, dutyInterval, changed)
		}
		c.putBack(g, refusal)
		return
	}
	c.settle(g, func(*Lane, []*Proposal) {})
	for _, part := range g.parts {
		for _, p := range part.proposals {
			var own []fsm.Reply
			if refusal == nil {
				own = replies[:len(p.Commands)]
				replies = replies[len(p.Commands):]
			}
			if p.Behind {
				c.countDrops(p, own, refusal)
			}
			p.finish(index, own, refusal)
		}
	}
	c.settled.Notify()
}

// settle frees a group's lanes for the next one.
func (c *committer) settle(g *group, each func(*Lane, []*Proposal)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.groups--
	for _, part := range g.parts {
		l := part.lane
		each(l, part.proposals)
		l.inFlight = false
		c.markReady(l, l.queued)
	}
	c.expected = len(g.commands) + c.readyCommands
	if len(g.parts) == 1 && len(c.ready) == 0 && len(g.parts[0].proposals) == 1 {
		c.expected = 0
	}
	if c.closed {
		c.expire(fsm.Refuse(fsm.TryAgain, "%v", errStopped))
	}
	if len(c.ready) > 0 {
		c.rouse()
	}
}

// putBack returns a group that was not applied to the front of its lanes.
func (c *committer) putBack(g *group, cause *fsm.Error) {
	c.settle(g, func(l *Lane, proposals []*Proposal) { l.queued = append(proposals, l.queued...) })
	c.mu.Lock()
	defer c.mu.Unlock()
	c.expected = 0
	c.expire(cause)
	c.settled.Notify()
}

// expire refuses the ready proposals whose time is up, which is all once closed.
func (c *committer) expire(cause *fsm.Error) {
	now := time.Now()
	lanes := c.ready
	if c.closed {
		now = now.Add((behindPatience + 1) * c.node.config.RequestTimeout)
	}
	c.ready = nil
	c.readyCommands = 0
	c.readyBytes = 0
	for _, l := range lanes {
		l.expire(now, cause)
		c.markReady(l, l.queued)
	}
}

func (c *committer) countDrops(p *Proposal, replies []fsm.Reply, refusal *fsm.Error) {
	lost := len(p.Commands) - len(replies)
	for _, reply := range replies {
		if r := reply.Refusal(); r != nil {
			lost = lost + 1
			refusal = r
		}
	}
	if lost > 0 {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.dropped(lost, refusal)
	}
}

// dropped counts BEHIND writes that were accepted and may not have taken effect.
func (c *committer) dropped(count int, cause *fsm.Error) {
	c.node.metrics.behindDropped.Add(uint64(count))
	if time.Since(c.warned) > 10*time.Second {
		c.warned = time.Now()
		c.node.log.Warn("dropped BEHIND writes", "total", c.node.metrics.behindDropped.Load(), "cause", cause.Error())
	}
}

// drain waits until nothing that this node accepted is left to commit.
func (c *committer) drain(ctx context.Context) {
	c.settled.Await(ctx.Done(), func() bool {
		idle := c.behindBudget.TryAcquire(maxBehindBytes)
		if idle {
			c.behindBudget.Release(maxBehindBytes)
		}
		return idle
	})
}

// Package commit gathers the writes that are waiting into groups, each of which
// becomes one Raft entry, and takes a group to the leader.
package commit

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
)

const (
	// maxGroupBytes bounds an entry, unless one proposal is larger.
	maxGroupBytes = 2 << 20
	// A group of LargeGroupBytes costs more in work than in syncs, so it neither
	// lingers nor waits for the group ahead of it.
	LargeGroupBytes = 64 << 10
	maxGroups       = 2
	// retryInterval is how soon a group that found no leader is sent again.
	retryInterval = 20 * time.Millisecond
)

// Result is what committing some commands gave.
type Result struct {
	// Index is that of their Raft entry.
	Index   uint64
	Replies []fsm.Reply
}

// Env is all that a Committer needs.
type Env struct {
	// Commit makes one entry of some commands, and returns a reply for each. Its
	// refusal is TryAgain if they surely were not applied, and else Unknown. If any
	// was forwarded by a follower, they must not travel again.
	Commit func(ctx context.Context, commands [][]byte, forwarded bool) (Result, *fsm.Error)
	// LeaderChanged returns a channel that is closed when Commit may fare better.
	LeaderChanged func() <-chan struct{}
	// CheckVersion returns nil if the cluster is known to be at a version.
	CheckVersion func(fsm.Version) *fsm.Error
	// AtLatestVersion is true if CheckVersion would refuse nothing.
	AtLatestVersion func() bool

	RequestTimeout time.Duration
	Log            *slog.Logger
}

// Committer is the group commit. A lane is in one group at a time, which keeps its
// writes in order. Only a forwarded group whose outcome is unknown can take effect
// after a later one.
type Committer struct {
	env                  Env
	ctx                  context.Context
	budget, behindBudget *semaphore.Weighted
	wake                 broadcast.Bell
	settled              broadcast.Signal
	dropped              atomic.Uint64

	mu            sync.Mutex
	ready         []*Lane // those with proposals, and none in flight
	readyCommands int
	readyBytes    int64
	groups        int // in flight
	linger        linger
	closed        bool
	warned        time.Time
}

// group is the proposals of one entry.
type group struct {
	parts     []part
	commands  [][]byte
	bytes     int64
	deadline  time.Time
	forwarded bool // holds a follower's proposal
}

// part is one lane's share of a group.
type part struct {
	lane      *Lane
	proposals []*Proposal
}

func (g *group) add(p *Proposal) {
	if g.deadline.IsZero() || p.deadline.Before(g.deadline) {
		g.deadline = p.deadline
	}
	g.commands = append(g.commands, p.Commands...)
	g.bytes += p.bytes
	g.forwarded = g.forwarded || p.forwarded
}

// New returns a committer that takes writes until ctx ends. Run must be called.
func New(ctx context.Context, env Env) *Committer {
	return &Committer{
		env: env, ctx: ctx, wake: broadcast.NewBell(),
		budget: semaphore.NewWeighted(maxQueuedBytes), behindBudget: semaphore.NewWeighted(maxBehindBytes),
	}
}

// markReady counts the last proposals of a lane that is not in flight.
func (c *Committer) markReady(l *Lane, proposals []*Proposal) {
	if len(proposals) == 0 {
		return
	}
	first := len(c.ready) == 0
	if len(proposals) == len(l.queued) {
		c.ready = append(c.ready, l)
	}
	for _, p := range proposals {
		c.readyCommands += len(p.Commands)
		c.readyBytes += p.bytes
	}
	if c.readyBytes >= LargeGroupBytes || c.groups == 0 && (first || c.readyCommands >= c.linger.expected) {
		c.wake.Ring()
	}
}

// Run commits groups. It returns once the context has ended and every proposal has
// its outcome.
func (c *Committer) Run() {
	var inFlight sync.WaitGroup
	defer inFlight.Wait()
	var lingering <-chan time.Time
	for c.ctx.Err() == nil {
		timedOut := false
		select {
		case <-c.wake:
		case <-lingering:
			timedOut = true
		case <-c.ctx.Done():
		}
		c.mu.Lock()
		large := c.readyBytes >= LargeGroupBytes
		switch {
		case len(c.ready) == 0 || c.groups >= maxGroups || c.groups > 0 && !large:
			lingering = nil // what it waited with has expired, or waits for a group now
		case large || timedOut || c.readyCommands >= c.linger.expected:
			if lingering != nil {
				c.linger.waited(timedOut)
			}
			lingering = nil
			g := c.takeGroup()
			inFlight.Go(func() { c.commit(g) })
		case lingering == nil:
			lingering = time.After(maxLinger)
		}
		c.mu.Unlock()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.expire(errStopping)
}

// takeGroup moves the ready lanes into a group, as far as they fit.
func (c *Committer) takeGroup() *group {
	g := &group{commands: make([][]byte, 0, c.readyCommands), parts: make([]part, 0, len(c.ready))}
	for len(c.ready) > 0 && g.bytes < maxGroupBytes {
		l := c.ready[0]
		c.ready = c.ready[1:]
		taken := 0
		for _, p := range l.queued {
			c.readyCommands -= len(p.Commands)
			c.readyBytes -= p.bytes
			if g.bytes < maxGroupBytes {
				g.add(p)
				taken++
			}
		}
		g.parts = append(g.parts, part{l, l.queued[:taken:taken]})
		l.inFlight = true
		l.queued = l.queued[taken:]
		if len(l.queued) == 0 {
			l.queued = nil // or an idle lane would hold on to what it sent
		}
	}
	c.groups++
	if len(c.ready) > 0 {
		c.wake.Ring()
	}
	return g
}

func (c *Committer) commit(g *group) {
	leaderChanged := c.env.LeaderChanged()
	// A write that has waited for most of its time still gets a fair attempt.
	timeout := c.env.RequestTimeout
	ctx, cancel := context.WithTimeout(c.ctx, min(max(time.Until(g.deadline), timeout/5), timeout))
	defer cancel()
	result, refusal := c.env.Commit(ctx, g.commands, g.forwarded)
	if refusal != nil && refusal.Code == fsm.TryAgain {
		if !g.forwarded {
			wait.Sleep(c.ctx, retryInterval, leaderChanged)
		}
		c.requeue(g, refusal)
		return
	}
	c.release(g, false)
	replies := result.Replies
	for _, part := range g.parts {
		for _, p := range part.proposals {
			own := Result{Index: result.Index}
			if refusal == nil {
				own.Replies = replies[:len(p.Commands)]
				replies = replies[len(p.Commands):]
			}
			if p.Behind {
				c.countDrops(p, own.Replies, refusal)
			}
			p.finish(own, refusal)
		}
	}
	c.settled.Notify()
}

// release frees a group's lanes for the next one. With again, the group's proposals
// return to the front of their lanes.
func (c *Committer) release(g *group, again bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.groups--
	for _, part := range g.parts {
		l := part.lane
		if again {
			l.queued = append(part.proposals, l.queued...)
		}
		l.inFlight = false
		c.markReady(l, l.queued)
	}
	if lone := len(g.parts) == 1 && len(g.parts[0].proposals) == 1 && len(c.ready) == 0; lone || again {
		c.linger.expect(0)
	} else {
		c.linger.expect(len(g.commands) + c.readyCommands)
	}
	if c.closed {
		c.expire(errStopping)
	}
	if len(c.ready) > 0 {
		c.wake.Ring()
	}
}

// requeue puts back a group that was not applied.
func (c *Committer) requeue(g *group, cause *fsm.Error) {
	c.release(g, true)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.expire(cause)
	c.settled.Notify()
}

// expire refuses the ready proposals whose time is up, which is all once closed.
func (c *Committer) expire(cause *fsm.Error) {
	now := time.Now()
	if c.closed {
		now = now.Add((behindTimeouts + 1) * c.env.RequestTimeout)
	}
	lanes := c.ready
	c.ready = nil
	c.readyCommands = 0
	c.readyBytes = 0
	for _, l := range lanes {
		l.expire(now, cause)
		c.markReady(l, l.queued)
	}
}

func (c *Committer) countDrops(p *Proposal, replies []fsm.Reply, refusal *fsm.Error) {
	lost := len(p.Commands) - len(replies)
	for _, reply := range replies {
		if r := reply.Refusal(); r != nil {
			lost++
			refusal = r
		}
	}
	if lost > 0 {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.noteDropped(lost, refusal)
	}
}

func (c *Committer) noteDropped(count int, cause *fsm.Error) {
	total := c.dropped.Add(uint64(count))
	if time.Since(c.warned) > 10*time.Second {
		c.warned = time.Now()
		c.env.Log.Warn("dropped BEHIND writes", "total", total, "cause", cause.Error())
	}
}

// Dropped counts the BEHIND writes that were accepted and may not have taken effect.
func (c *Committer) Dropped() uint64 { return c.dropped.Load() }

// Drain waits until no BEHIND write is left to commit, or ctx ends.
func (c *Committer) Drain(ctx context.Context) {
	c.settled.Await(ctx.Done(), func() bool {
		idle := c.behindBudget.TryAcquire(maxBehindBytes)
		if idle {
			c.behindBudget.Release(maxBehindBytes)
		}
		return idle
	})
}

package commit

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
	// behindTimeouts is how many request timeouts a BEHIND write waits for a leader.
	behindTimeouts = 6
)

var (
	errStopping   = fsm.Refuse(fsm.TryAgain, "the node is stopping")
	errOverloaded = fsm.Refuse(fsm.TryAgain, "overloaded: too many writes are waiting to commit")
)

// Proposal is some encoded writes that commit together.
type Proposal struct {
	Commands [][]byte
	// Behind says that nobody waits for the outcome.
	Behind bool

	forwarded bool // by a follower, which tries again by itself
	bytes     int64
	budget    *semaphore.Weighted // that bytes were taken from
	deadline  time.Time
	done      chan struct{}
	result    Result
	refusal   *fsm.Error
}

// Done is closed when the proposal has an outcome, which is in bounded time.
func (p *Proposal) Done() <-chan struct{} { return p.done }

// Wait returns the outcome. A refusal is one of all the commands.
func (p *Proposal) Wait() (Result, *fsm.Error) {
	<-p.done
	return p.result, p.refusal
}

func (p *Proposal) finish(result Result, refusal *fsm.Error) {
	if p.budget != nil {
		p.budget.Release(p.bytes)
	}
	p.Commands = nil
	p.result = result
	p.refusal = refusal
	close(p.done)
}

// Lane keeps one client's writes in order. Once one is told to try again, so are
// all later ones until Resume. One goroutine at a time may submit.
type Lane struct {
	committer *Committer

	// Guarded by committer.mu:
	queued   []*Proposal
	inFlight bool
	refusal  *fsm.Error
}

// NewLane returns a lane, which needs no closing.
func (c *Committer) NewLane() *Lane { return &Lane{committer: c} }

// Submit queues one command, in no order with any other.
func (c *Committer) Submit(command *fsm.Command) *Proposal {
	p := &Proposal{Commands: [][]byte{command.Append(nil)}}
	c.NewLane().Submit(p)
	return p
}

// Write commits one command, and returns its reply, or the refusal that is its reply.
func (c *Committer) Write(command *fsm.Command) (fsm.Reply, *fsm.Error) {
	result, refusal := c.Submit(command).Wait()
	if refusal != nil {
		return nil, refusal
	}
	return result.Replies[0], result.Replies[0].Refusal()
}

// Submit queues a proposal. If the queue is full it waits for room, for up to the
// request timeout.
func (l *Lane) Submit(p *Proposal) {
	c := l.committer
	p.done = make(chan struct{})
	tooNew := c.checkVersion(p)
	if tooNew != nil && tooNew.Code != fsm.TryAgain {
		p.finish(Result{}, tooNew)
		return
	}
	l.reserve(p)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case l.refusal != nil:
	case tooNew != nil:
		l.refusal = tooNew
	case c.closed:
		l.refusal = errStopping
	case p.budget == nil:
		l.refusal = errOverloaded
	}
	if l.refusal != nil {
		p.finish(Result{}, l.refusal)
		return
	}
	l.queued = append(l.queued, p)
	if !l.inFlight {
		c.markReady(l, l.queued[len(l.queued)-1:])
	}
}

// checkVersion keeps out of every group what some member could not apply. An earlier
// build would stop on it or, as the leader, reject the whole group.
func (c *Committer) checkVersion(p *Proposal) *fsm.Error {
	if c.env.AtLatestVersion() {
		return nil
	}
	required, err := fsm.RequiredVersion(p.Commands)
	if err != nil {
		return fsm.Refuse(fsm.BadCommand, "%v", err)
	}
	refusal := c.env.CheckVersion(required)
	if refusal != nil && p.forwarded {
		// The follower has checked too, so this node has yet to apply the rise.
		return fsm.Refuse(fsm.TryAgain, "%s", refusal.Message)
	}
	return refusal
}

// reserve gives a proposal its deadline and, if it can, its room in the queue.
func (l *Lane) reserve(p *Proposal) {
	c := l.committer
	timeout := c.env.RequestTimeout
	budget := c.budget
	limit := int64(maxQueuedBytes)
	p.deadline = time.Now().Add(timeout)
	if p.Behind {
		budget = c.behindBudget
		limit = maxBehindBytes
		p.deadline = p.deadline.Add((behindTimeouts - 1) * timeout)
	}
	for _, command := range p.Commands {
		p.bytes += int64(len(command)) + commandOverheadBytes
	}
	p.bytes = min(p.bytes, limit)
	if budget.TryAcquire(p.bytes) {
		p.budget = budget
		return
	}
	if l.Refusal() != nil {
		return
	}
	ctx, cancel := context.WithTimeout(c.ctx, timeout)
	defer cancel()
	if budget.Acquire(ctx, p.bytes) == nil {
		p.budget = budget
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
			defer p.finish(Result{}, cause) // the last first: a BEHIND write is accepted when its turn comes
		case late:
			l.committer.noteDropped(len(p.Commands), cause)
			p.finish(Result{}, fsm.Refuse(fsm.Unknown, "dropped"))
		default:
			kept = append(kept, p)
		}
	}
	l.queued = kept
}

package raftnode

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
)

const (
	// dutyInterval is how late a leader may notice that a tick is due.
	dutyInterval = 20 * time.Millisecond
	// historyInterval is how often a leader looks for history to discard.
	historyInterval = time.Second
)

// leader returns the id of the leader, or "" if none is known.
func (n *Node) leader() string {
	_, id := n.raft.LeaderWithID()
	return string(id)
}

// leading reports whether this node leads and has applied an entry of its own
// term, and with it all that earlier leaders committed.
func (n *Node) leading() (term uint64, ok bool) {
	term = n.raft.CurrentTerm()
	return term, n.replica.term.Load() == term && n.leadsIn(term)
}

// leadsIn reports whether Raft has this node as the leader of a term, established or not.
func (n *Node) leadsIn(term uint64) bool {
	return n.raft.State() == raft.Leader && n.raft.CurrentTerm() == term
}

// HasLeader reports whether this node knows a leader.
func (n *Node) HasLeader() bool { return n.leader() != "" }

// LeaderChanged returns a channel that is closed when this node next loses or
// finds a leader. Someone who waits for writes then calls Barrier again.
func (n *Node) LeaderChanged() <-chan struct{} { return n.leaderChanged.Next() }

// lead does what only a leader does. It writes nothing unless something is due.
func (n *Node) lead() {
	var known string
	var historyChecked time.Time
	for n.ctx.Err() == nil {
		changed := n.leaderChanged.Next()
		wait := time.Hour
		if leader := n.leader(); leader != known {
			known = leader
			if leader != "" {
				n.log.Info("new leader", "name", n.roster.name(leader), "term", n.raft.CurrentTerm())
			}
		}
		if n.raft.State() == raft.Leader {
			wait = dutyInterval
			if c := n.duty(&historyChecked); c != nil {
				// Not through the queue, so that expiry does not wait behind a bulk load.
				ctx, cancel := context.WithTimeout(n.ctx, n.config.RequestTimeout)
				_, _, _ = n.propose(ctx, [][]byte{c.Append(nil)}) // it stays due if this fails
				cancel()
			}
		}
		pause(n.ctx, wait, changed)
	}
}

func (n *Node) duty(historyChecked *time.Time) *fsm.Command {
	now, _ := n.now()
	if _, established := n.leading(); !established || now >= n.Machine().NextDue() {
		n.metrics.ticks.Add(1)
		return &fsm.Command{Op: fsm.OpTick}
	}
	if time.Since(*historyChecked) < historyInterval {
		return nil
	}
	*historyChecked = time.Now()
	c, _ := n.Machine().HistoryExpiry(now) // an error fails the store
	return c
}

// propose commits commands as one entry, and returns its index and their replies.
// The refusal is TryAgain if they surely were not applied, and else Unknown.
func (n *Node) propose(ctx context.Context, commands [][]byte) (uint64, []fsm.Reply, *fsm.Error) {
	if !n.proposing.TryRLock() {
		return 0, nil, fsm.Refuse(fsm.TryAgain, "the leadership is being handed over")
	}
	defer n.proposing.RUnlock()
	stamp, known := n.now()
	if !known {
		return 0, nil, fsm.Refuse(fsm.TryAgain, "the leader has not yet heard the time from enough voters")
	}
	entry := fsm.EncodeEntry(stamp, commands)
	future := n.raft.Apply(entry, n.config.ElectionTimeout)
	err := within(ctx, future.Error)
	if err == nil {
		result := future.Response().(outcome)
		err = result.err
		if err == nil {
			n.metrics.groupCommands.Observe(float64(len(commands)))
			n.metrics.groupBytes.Observe(float64(len(entry)))
			return future.Index(), result.replies, nil
		}
	}
	if errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrEnqueueTimeout) {
		return 0, nil, fsm.Refuse(fsm.TryAgain, "the leader could not take the write: %v", err)
	}
	return 0, nil, unknown(err)
}

func unknown(cause error) *fsm.Error {
	if errors.Is(cause, context.DeadlineExceeded) {
		cause = errors.New("no quorum confirmed it in time")
	}
	return fsm.Refuse(fsm.Unknown, "the write may or may not take effect: %v", cause)
}

func (n *Node) noLeader() *fsm.Error {
	if n.roster.clusterID() == "" {
		return fsm.Refuse(fsm.TryAgain, "this node is still waiting to found or join a cluster")
	}
	return fsm.Refuse(fsm.TryAgain, "no leader: this node cannot reach a quorum")
}

// whileLeads returns a context that ends soon after a node stops being the known
// leader, so that a call to one that hangs does not outlast the election. The
// grace lets the last answers of one that handed over arrive.
func (n *Node) whileLeads(ctx context.Context, leader string) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	grace := n.config.ElectionTimeout / 4
	watch := time.AfterFunc(grace, func() { // most calls are over by then
		if n.leaderChanged.Await(ctx.Done(), func() bool { return n.leader() != leader }) && pause(ctx, grace, nil) {
			cancel(errors.New("contact with the leader was lost"))
		}
	})
	return ctx, func() {
		watch.Stop()
		cancel(nil)
	}
}

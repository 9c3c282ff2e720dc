package raftnode

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/commit"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/healing"
	"github.com/tidelogdb/tidelog/raftnode/internal/housekeeping"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/reads"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage"
)

// ErrRemoved is why a node stops when it is no longer a member.
var ErrRemoved = membership.ErrRemoved

var errStopped = errors.New("the node is stopping")

// Node is one member of a cluster. Its methods are safe for concurrent use.
type Node struct {
	parts
	workers sync.WaitGroup
}

// parts are what a node's methods pass their calls to.
type parts struct {
	config Config

	data     *datadir.Data
	link     link.Link
	members  *membership.Members
	changer  *membership.Changer
	upgrader *membership.Upgrader
	commits  *commit.Committer
	reads    *reads.Reader
	learner  *reads.Learner
	keeper   *housekeeping.Keeper
	disk     *diskMonitor
	verifier *verifier
	observer *observer

	suspicion *healing.Suspicion
	ctx       context.Context // ends when the node fails or stops
	// fail ends the node's part in the cluster at once. Its owner still closes it.
	fail    context.CancelCauseFunc
	closers closers
}

// Machine returns this node's replica, for reads. See Barrier.
func (n *Node) Machine() *fsm.Machine { return n.data.Machine }

// Barrier waits until this node's Machine has every write that was acknowledged
// anywhere before the call, and returns the leader's time. It waits for a leader
// and a quorum for up to the request timeout.
func (n *Node) Barrier() (storage.Instant, *fsm.Error) { return n.reads.Barrier() }

// FollowClosely has this node's Machine get each write as soon as it commits, until the
// result is called. Otherwise a follower may wait some milliseconds for the next one.
func (n *Node) FollowClosely() (stop func()) { return n.learner.Hurry() }

// RequireVersion returns nil if the cluster is at a version, and at once if this node
// knows that. Otherwise it asks a quorum, and its refusal is fsm.Upgrade, which names
// the members that hold the cluster back, or fsm.TryAgain.
func (n *Node) RequireVersion(version fsm.Version) *fsm.Error {
	if n.data.Machine.Version() >= version {
		return nil
	}
	ctx, cancel := context.WithTimeout(n.ctx, n.config.RequestTimeout)
	defer cancel()
	for {
		if _, refusal := n.Barrier(); refusal != nil {
			return refusal
		}
		refusal := n.upgrader.Check(version)
		if refusal == nil || refusal.Code != fsm.TryAgain || !wait.Sleep(ctx, wait.RetryInterval, nil) {
			return refusal
		}
	}
}

// HasLeader reports whether this node knows a leader.
func (n *Node) HasLeader() bool { return n.link.Raft.Leader() != "" }

// LeaderChanged returns a channel that is closed when this node next loses or
// finds a leader. Someone who waits for writes then calls Barrier again.
func (n *Node) LeaderChanged() <-chan struct{} { return n.link.Raft.LeaderChanged() }

// Remove takes a member, given by name or id, out of the cluster for good. It
// refuses if those that are left and in reach would be no quorum.
func (n *Node) Remove(ctx context.Context, member string) *fsm.Error {
	return n.change(ctx, membership.Remove, member)
}

// Promote gives a vote to a member that has caught up.
func (n *Node) Promote(ctx context.Context, member string) *fsm.Error {
	return n.change(ctx, membership.Promote, member)
}

// Transfer makes a voter the leader; for "", the one that is best placed.
func (n *Node) Transfer(ctx context.Context, member string) *fsm.Error {
	return n.change(ctx, membership.Transfer, member)
}

func (n *Node) change(ctx context.Context, action membership.Action, member string) *fsm.Error {
	_, refusal := n.changer.Request(ctx, membership.Change{Action: action, Member: member})
	return refusal
}

// StepDown hands the leadership to another voter, if this node has it and one is
// there to take it.
func (n *Node) StepDown(ctx context.Context) error { return n.changer.StepDown(ctx) }

// Flush writes this node's memtable to disk.
func (n *Node) Flush() error { return n.data.Store.Flush() }

// Compact rewrites this node's files without what was deleted before the call.
func (n *Node) Compact() error {
	_, _ = n.Barrier() // without a quorum, compact what is here
	return n.data.Store.Compact()
}

// Snapshot replaces this node's snapshot, truncates its Raft log as far as is safe,
// and rewrites the log's file, so that nothing from before is left in either.
func (n *Node) Snapshot(ctx context.Context) error {
	_, _ = n.Barrier() // as in Compact
	return n.keeper.Purge(ctx)
}

// Done is closed when the node has failed or was closed.
func (n *Node) Done() <-chan struct{} { return n.ctx.Done() }

// Err returns why the node failed, or nil.
func (n *Node) Err() error {
	if err := context.Cause(n.ctx); !errors.Is(err, errStopped) {
		return err
	}
	return nil
}

// Close stops the node. One that is sound first commits what it has queued, hands
// over its leadership, and takes a snapshot so that it starts quickly.
func (n *Node) Close() error {
	if n.ctx.Err() == nil {
		n.prepareToStop()
	}
	n.fail(errStopped)
	n.data.Logs.Interrupt()
	stopped := n.link.Raft.Shutdown()
	err := errors.Join(n.config.Network.Close(), n.link.Transport.Close())
	n.workers.Wait()
	return errors.Join(err, stopped.Error(), n.closers.run())
}

func (n *Node) prepareToStop() {
	ctx, cancel := context.WithTimeout(n.ctx, 2*n.config.RequestTimeout)
	defer cancel()
	n.commits.Drain(ctx)
	if err := n.StepDown(ctx); err != nil {
		n.config.Logger.Warn("could not hand over the leadership", "error", err)
	}
	if n.keeper.BytesSinceSnapshot() == 0 {
		return
	}
	if err := n.keeper.TakeSnapshot(ctx); err != nil && !errors.Is(err, raft.ErrNothingNewToSnapshot) {
		n.config.Logger.Warn("could not take a last snapshot", "error", err)
	}
}

// closers undo Open.
type closers []func() error

// run calls each one once, the last first.
func (c *closers) run() (err error) {
	for _, closer := range slices.Backward(*c) {
		err = errors.Join(err, closer())
	}
	*c = nil
	return err
}

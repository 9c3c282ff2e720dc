package raftnode

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
)

// StepDown hands the leadership to another voter, if this node has it and one is
// there to take it.
func (n *Node) StepDown(ctx context.Context) error {
	if n.raft.State() != raft.Leader || len(voters(n.servers())) < 2 {
		return nil
	}
	n.reconfiguring.Lock()
	defer n.reconfiguring.Unlock()
	return n.handOver(ctx, "")
}

// handOver stops writes, lets a voter catch up and has it stand for election.
// Raft's own transfer reports any loss of the leadership as success, and can leave
// a node refusing writes for good (hashicorp/raft#696).
func (n *Node) handOver(ctx context.Context, to string) error {
	if to == n.roster.id {
		return nil
	}
	if to == "" {
		if to = n.successor(ctx); to == "" {
			return fsm.Refuse(fsm.Generic, "no other voter is in reach")
		}
	}
	name := n.roster.name(to)
	if !slices.Contains(voters(n.servers()), to) {
		return fsm.Refuse(fsm.Generic, "%s is not a voter", name)
	}
	// Most of the catching up happens while writes go on.
	n.poll(ctx, to)
	if !n.roster.reachable(to) || !n.awaitMatch(ctx, to, n.raft.CommitIndex()) {
		return n.notHandedOver("%s is out of reach or too far behind", name)
	}
	n.proposing.Lock()
	defer n.proposing.Unlock()
	ctx, cancel := context.WithTimeout(ctx, 2*n.callTimeout())
	defer cancel()
	if !n.awaitMatch(ctx, to, n.raft.LastIndex()) {
		return n.notHandedOver("%s did not catch up", name)
	}
	request := &raft.TimeoutNowRequest{RPCHeader: header(n.roster.id)}
	err := n.link.pastStaleConnections(func() error {
		return n.link.TimeoutNow(raft.ServerID(to), raft.ServerAddress(to), request, &raft.TimeoutNowResponse{})
	})
	if err != nil {
		return n.notHandedOver("%s did not take over: %v", name, err)
	}
	if !n.leaderChanged.Await(ctx.Done(), func() bool { return n.leader() == to }) {
		return n.notHandedOver("%s did not win the election", name)
	}
	return nil
}

// notHandedOver leaves the order to the next leader, if an election came between.
func (n *Node) notHandedOver(format string, args ...any) error {
	if n.raft.State() != raft.Leader {
		return fsm.Refuse(fsm.TryAgain, format, args...)
	}
	return fsm.Refuse(fsm.Generic, format, args...)
}

// successor returns the voter in reach whose log is furthest along.
func (n *Node) successor(ctx context.Context) (best string) {
	for _, id := range n.answering(ctx, voters(n.servers()), n.config.ElectionTimeout) {
		if id != n.roster.id && (best == "" || n.link.progress(id).match > n.link.progress(best).match) {
			best = id
		}
	}
	return best
}

// awaitMatch reports whether a follower soon has the log up to an index.
func (n *Node) awaitMatch(ctx context.Context, id string, index uint64) bool {
	ctx, cancel := context.WithTimeout(ctx, 2*n.callTimeout())
	defer cancel()
	for n.link.progress(id).match < index {
		if n.raft.State() != raft.Leader || !pause(ctx, 2*time.Millisecond, nil) {
			return false
		}
	}
	return true
}

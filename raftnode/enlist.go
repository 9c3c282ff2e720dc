package raftnode

import (
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
)

// enlist makes this node a member, and a voter unless it is to stay a replica.
func (n *Node) enlist() {
	if n.roster.clusterID() == "" {
		if err := n.findCluster(); err != nil {
			n.fail(err)
		}
	}
	if slices.Equal(voters(n.servers()), []string{n.roster.id}) {
		n.link.inject(n.ctx, &raft.TimeoutNowRequest{RPCHeader: header(n.roster.id)}) // nobody to wait for
	}
	var complaint string
	for n.ctx.Err() == nil {
		done, refusal := n.enlistStep()
		switch {
		case done:
			return
		case refusal == nil:
		case refusal.Code == fsm.Exists:
			n.fail(fmt.Errorf("join: %s", refusal.Message))
		case refusal.Message != complaint && n.ctx.Err() == nil:
			complaint = refusal.Message
			n.log.Warn("not yet a full member", "reason", complaint)
		}
		pause(n.ctx, 2*retryPause, nil)
	}
}

func (n *Node) enlistStep() (done bool, refusal *fsm.Error) {
	committed, admitted := n.replica.membership(), n.admittedAt()
	self, listed := find(committed.servers, n.roster.id)
	switch {
	case admitted == 0:
		// Only the leader's answer counts. This node's own log may hold an entry that
		// never commits, or one of a membership that has ended.
		admitted, refusal = n.command(n.ctx, order{Verb: verbJoin, Newcomer: n.roster.self})
		n.admitted.Store(admitted)
	case !listed || committed.index < admitted: // the replica has yet to get that far
	case n.roster.identity().JoinedAt == 0:
		if err := n.roster.save(func(id *identity) { id.JoinedAt = committed.index }); err != nil {
			refusal = fsm.Refuse(fsm.Generic, "%v", err)
		}
	case self.Suffrage == raft.Voter || n.config.NonVoter:
		return true, nil
	default:
		if _, refusal = n.Barrier(); refusal == nil {
			refusal = n.Promote(n.ctx, n.roster.id)
		}
	}
	return false, refusal
}

// admittedAt returns the index from which each committed configuration lists this
// node unless it was removed, or 0 if the node has yet to join.
func (n *Node) admittedAt() uint64 {
	id := n.roster.identity()
	if len(id.Founders) > 0 {
		return 1
	}
	return max(id.JoinedAt, n.admitted.Load())
}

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
	committed := n.replica.membership()
	admitted := n.roster.memberFrom.Load()
	self, listed := find(committed.servers, n.roster.id)
	switch {
	case admitted == 0:
		// Only the leader's answer counts. This node's own log may hold an entry that
		// never commits, or one of a membership that has ended.
		if admitted, refusal = n.command(n.ctx, order{Verb: verbJoin, Newcomer: n.roster.self}); refusal == nil {
			refusal = n.record(func(id *identity) { id.AdmittedAt = admitted })
		}
	case !listed || committed.index < admitted: // the replica has yet to get that far
	case n.roster.identity().JoinedAt == 0:
		refusal = n.record(func(id *identity) { id.JoinedAt = committed.index })
	case self.Suffrage == raft.Voter || n.config.NonVoter:
		return true, nil
	default:
		if _, refusal = n.Barrier(); refusal == nil {
			refusal = n.Promote(n.ctx, n.roster.id)
		}
	}
	return false, refusal
}

func (n *Node) record(edit func(*identity)) *fsm.Error {
	if err := n.roster.save(edit); err != nil {
		return fsm.Refuse(fsm.Generic, "%v", err)
	}
	return nil
}

package raftnode

import (
	"testing"
)

// The election timeout here is an hour.
func TestDeadLeaderIsReplacedWithoutTheElectionTimeout(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	old := c.nodes[0]
	ahead := c.nodes[1]
	behind := c.nodes[2]
	held := c.hold(func(r route) bool { return r.to == behind.config.PeerAddr && r.stream != "" })
	c.write(old, insert(1, 0))
	c.refuseAt(old.config.PeerAddr)
	must(t, old.config.Network.Close())
	held.open()
	c.kill(old)
	eventually(t, "the follower with the longer log leads", func() bool { return leads(ahead) })
	c.write(behind, insert(2, 0))
	c.start(0)
	c.converge(1, 2)
}

func TestFollowerAsksForTheCommitOfItsLastEntry(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	follower := c.nodes[1]
	c.block(apart(c.nodes[2])) // so the follower has each write that commits
	c.write(leader, insert(1, 0))
	last := leader.link.Raft.LastIndex()
	c.block(func(r route) bool { return r.stream != "" })
	eventually(t, "the write is applied without a read or another append", func() bool { return follower.link.Replica.Applied() == last })
}

func TestLateCampaignDeposesNobody(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	late := c.nodes[2]
	earlier := late.link.Raft.CurrentTerm()
	c.elect(c.nodes[1])
	c.converge()
	term := late.link.Raft.CurrentTerm()
	late.link.Transport.CampaignAfter(earlier)
	c.write(late, insert(1, 0))
	c.converge(1)
	if now := late.link.Raft.CurrentTerm(); now != term {
		t.Errorf("the term went from %d to %d", term, now)
	}
}

package raftnode

import (
	"slices"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage/codec"
)

func barrier(n *Node) *fsm.Error {
	_, refusal := n.Barrier()
	return refusal
}

// depose elects another leader, out of the sight of the first node and of those
// with it, and writes timestamp 1.
func (c *cluster) depose(with ...*Node) {
	// The successor is the last to be cut off, so that no voter has a longer log.
	cut := apart(append(with, c.nodes[0])...)
	successor := c.nodes[1].config.PeerAddr
	c.block(func(r route) bool { return cut(r) && r.to != successor })
	_, last := c.nodes[0].logs.Bounds()
	eventually(c.t, "the successor has the whole log", func() bool { return c.nodes[1].raft.LastIndex() >= last })
	c.block(cut)
	c.elect(c.nodes[1])
	c.write(c.nodes[1], insert(1, 0))
	if !leads(c.nodes[0]) {
		c.t.Fatal("the old leader knows that it was deposed, so the test shows nothing")
	}
}

func TestNonVoterConfirmsNoRead(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	replica := c.join(func(config *Config) { config.NonVoter = true })
	c.converge()
	c.depose(replica)
	wantCode(t, "a read on the deposed leader", barrier(c.nodes[0]), fsm.TryAgain)
	wantCode(t, "a read on its non-voter", barrier(replica), fsm.TryAgain)
	c.block(nil)
	c.converge(1)
}

func TestOneFollowerOfFiveConfirmsNoRead(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 5)
	c.depose(c.nodes[4])
	wantCode(t, "a read on the deposed leader's follower", barrier(c.nodes[4]), fsm.TryAgain)
}

func TestVoterInALaterTermConfirmsNoRead(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	old := c.nodes[0]
	voter := c.nodes[1]
	c.depose()
	c.block(func(r route) bool { return apart(old)(r) && r.stream != "" })
	wantCode(t, "a read on the deposed leader", barrier(old), fsm.TryAgain)
	if _, err := voter.callMember(voter.ctx, old.roster.id, codec.AppendUints([]byte{byte(callReadIndex)}, voter.raft.CurrentTerm())); err == nil {
		t.Error("the deposed leader gave a read index")
	}
}

func TestReadSharesNoRoundThatStartedBeforeIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	old := c.nodes[0]
	answers := c.hold(func(r route) bool { return r.call == callTerm && r.from == "n0" })
	go func() { _ = barrier(old) }()
	eventually(t, "a voter has confirmed the first read", answers.reached)
	c.depose()
	second := make(chan *fsm.Error, 1)
	go func() { second <- barrier(old) }()
	eventually(t, "the second read has arrived", func() bool {
		old.reads.mu.Lock()
		defer old.reads.mu.Unlock()
		return old.reads.next != nil || len(second) > 0
	})
	answers.open()
	wantCode(t, "the second read", <-second, fsm.TryAgain)
}

func TestReadWaitsForWhatIsQueuedToBeApplied(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	follower := c.nodes[2]
	hung := c.hangReplica(follower)
	c.write(leader, insert(1, 0))
	eventually(t, "Raft takes the write for applied", func() bool { return follower.raft.AppliedIndex() == leader.raft.LastIndex() })
	wantCode(t, "the read", barrier(follower), fsm.TryAgain)
	hung.open()
	c.converge(1)
}

func TestFollowerReadsWithoutWaitingToHearOfTheCommit(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	follower := c.nodes[2]
	disk := c.hangDisk(leader)
	index := leader.raft.LastIndex() + 1
	leader.submit(insert(1, 0))
	eventually(t, "the follower has the entry", func() bool { return follower.raft.LastIndex() == index })
	c.block(func(r route) bool { return apart(follower)(r) && r.stream != "" })
	disk.open()
	eventually(t, "the entry is committed", func() bool { return leader.raft.CommitIndex() == index })
	if got := c.read(follower); !slices.Equal(got, []uint64{1}) {
		t.Errorf("read %v", got)
	}
}

func TestReadCommitsNoEntryOfADeposedLeader(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	old := c.nodes[0]
	next := c.nodes[1]
	c.depose()
	c.strand(old, 10)
	c.block(func(r route) bool { return apart(old)(r) && r.stream != "" })
	must(t, request(old, &raft.AppendEntriesRequest{RPCHeader: header(next.roster.id), Term: next.raft.CurrentTerm()}))
	wantCode(t, "a read with the wrong entry at the read index", barrier(old), fsm.TryAgain)
	c.block(nil)
	c.converge(1)
}

func TestNewLeaderReadsWithoutAnyWrite(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.write(c.nodes[0], insert(1, 0))
	c.converge(1)
	for i := range c.nodes {
		c.restart(i)
	}
	c.elect(c.nodes[2])
	c.converge(1)
}

func TestIdleClusterWritesNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	c.write(leader, insert(1, 0))
	last := leader.raft.LastIndex()
	polled := 0
	// Reads and polls go on for longer than any of the leader's duties takes to come up.
	for ; polled <= int(2*historyInterval/pollInterval); polled++ {
		c.converge(1)
		before, _ := leader.roster.peer(c.nodes[1].roster.id)
		eventually(t, "the next poll", func() bool {
			p, _ := leader.roster.peer(before.ID)
			return p.heard.After(before.heard)
		})
	}
	for _, n := range c.nodes {
		if n.raft.LastIndex() != last || n.snapshots.Latest().Index != 0 {
			t.Errorf("%s went from index %d to %d, with a snapshot at %d", n.config.Name, last, n.raft.LastIndex(), n.snapshots.Latest().Index)
		}
	}
}

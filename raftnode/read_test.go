package raftnode

import (
	"slices"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/leader"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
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
	_, last := c.nodes[0].data.Logs.Bounds()
	eventually(c.t, "the successor has the whole log", func() bool { return c.nodes[1].link.Raft.LastIndex() >= last })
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
	if _, err := peersOf(voter).callMember(voter.ctx, old.members.ID(), codec.AppendUints([]byte{byte(rpc.ReadIndex)}, voter.link.Raft.CurrentTerm())); err == nil {
		t.Error("the deposed leader gave a read index")
	}
}

func TestReadWaitsForWhatIsQueuedToBeApplied(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	follower := c.nodes[2]
	hung := c.hangReplica(follower)
	c.write(leader, insert(1, 0))
	eventually(t, "Raft takes the write for applied", func() bool { return follower.link.Raft.AppliedIndex() == leader.link.Raft.LastIndex() })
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
	index := leader.link.Raft.LastIndex() + 1
	leader.commits.Submit(insert(1, 0))
	eventually(t, "the follower has the entry", func() bool { return follower.link.Raft.LastIndex() == index })
	c.block(func(r route) bool { return apart(follower)(r) && r.stream != "" })
	disk.open()
	eventually(t, "the entry is committed", func() bool { return leader.link.Raft.CommitIndex() == index })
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
	must(t, request(old, &raft.AppendEntriesRequest{RPCHeader: link.Header(next.members.ID()), Term: next.link.Raft.CurrentTerm()}))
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

// longestDuty is longer than any of the leader's duties takes to come up.
const longestDuty = 2 * leader.HistoryInterval

func TestIdleClusterWritesNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	c.write(leader, insert(1, 0))
	last := leader.link.Raft.LastIndex()
	polled := 0
	for ; polled <= int(longestDuty/membership.PollInterval); polled++ {
		c.converge(1)
		before, _ := leader.members.Peer(c.nodes[1].members.ID())
		eventually(t, "the next poll", func() bool {
			p, _ := leader.members.Peer(before.ID)
			return p.Heard.After(before.Heard)
		})
	}
	for _, n := range c.nodes {
		if n.link.Raft.LastIndex() != last || n.data.Snapshots.Latest().Index != 0 {
			t.Errorf("%s went from index %d to %d, with a snapshot at %d", n.config.Name, last, n.link.Raft.LastIndex(), n.data.Snapshots.Latest().Index)
		}
	}
}

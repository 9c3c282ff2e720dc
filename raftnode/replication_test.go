package raftnode

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// strand gives a leader that is cut off some entries that will never commit.
func (c *cluster) strand(leader *Node, count uint64) {
	want := leader.link.Raft.LastIndex() + count
	for stamp := range count {
		leader.link.Raft.Apply(fsm.EncodeEntry(1, [][]byte{insert(1000+stamp, 0).Append(nil)}), 0)
	}
	eventually(c.t, "the entries are stored", func() bool { return leader.link.Raft.LastIndex() == want })
	must(c.t, leader.data.Logs.AwaitDurable(want))
}

func TestDeposedLeaderAppendsNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	old := c.nodes[0]
	next := c.nodes[1]
	unaware := c.nodes[2]
	term := old.link.Raft.CurrentTerm()
	c.block(func(r route) bool { return r.from == next.config.PeerAddr && r.to == unaware.config.PeerAddr })
	c.elect(next)
	id := unaware.members.ID()
	request := &raft.AppendEntriesRequest{RPCHeader: link.Header(old.members.ID()), Term: term}
	err := old.link.Transport.AppendEntries(raft.ServerID(id), raft.ServerAddress(id), request, new(raft.AppendEntriesResponse))
	if !errors.Is(err, raft.ErrLeadershipLost) {
		t.Errorf("an append in a term that its leader has left gave %v", err)
	}
}

func TestNothingCommitsBeforeTheLeadersDiskHasIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	follower := c.nodes[1]
	c.block(apart(c.nodes[2]))
	disk := c.hangDisk(leader)
	index := leader.link.Raft.LastIndex() + 1
	p := leader.commits.Submit(insert(1, 0))
	eventually(t, "the follower has stored the entry", func() bool { return leader.link.Transport.Progress(follower.members.ID()).Match == index })
	wantCode(t, "a write that is on one disk of three", refusalOf(p), fsm.Unknown)
	if leader.link.Raft.CommitIndex() >= index {
		t.Fatal("the entry is committed")
	}

	// The leader dies with the entry in memory, and the follower's copy is overwritten.
	leader.fail(errKilled)
	leader.data.Logs.Interrupt()
	disk.open()
	c.block(apart(follower))
	if leader = c.restart(0); leader.link.Raft.LastIndex() >= index {
		t.Fatal("the entry was synced after all")
	}
	c.elect(leader)
	c.write(leader, insert(2, 0))
	c.block(nil)
	c.converge(2)
}

func TestLastVoterSyncsBeforeItCommits(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	leader := c.nodes[0]
	c.write(leader, insert(1, 0))
	c.kill(c.nodes[1])
	c.start(1, func(config *Config) { config.NonVoter = true })
	must(t, leader.link.Raft.DemoteVoter(raft.ServerID(c.nodes[1].members.ID()), 0, 0).Error())
	c.write(leader, insert(2, 0))
	disk := c.hangDisk(leader)
	index := leader.link.Raft.LastIndex() + 1
	_, refusal := leader.commits.Submit(insert(3, 0)).Wait()
	wantCode(t, "a write that is on no voter's disk", refusal, fsm.Unknown)
	disk.open()
	eventually(t, "the entry is committed", func() bool { return leader.link.Raft.CommitIndex() == index })
}

// hashicorp/raft#695
func TestHeartbeatWaitsForRaftsMainGoroutine(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	follower := c.nodes[2]
	disk := c.hangDisk(follower)
	index := leader.link.Raft.LastIndex() + 1
	c.write(leader, insert(1, 0))
	eventually(t, "the follower is storing the entry", func() bool {
		_, last := follower.data.Logs.Bounds()
		return last == index
	})
	id := follower.members.ID()
	heartbeat := &raft.AppendEntriesRequest{RPCHeader: link.Header(leader.members.ID()), Term: leader.link.Raft.CurrentTerm()}
	answered := make(chan error, 1)
	go func() {
		answered <- leader.link.Transport.AppendEntries(raft.ServerID(id), raft.ServerAddress(id), heartbeat, new(raft.AppendEntriesResponse))
	}()
	wantCode(t, "a read on the follower", barrier(follower), fsm.TryAgain) // which takes its time
	if len(answered) > 0 {
		t.Error("the heartbeat overtook the append")
	}
	disk.open()
	must(t, <-answered)
}

// hashicorp/raft#612
func TestReplicationGoesOnAfterRejectedAppends(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.depose()
	c.strand(c.nodes[0], 50)
	want, commands := span(1, 40, 0)
	c.write(c.nodes[1], commands...)
	c.read(c.nodes[2])
	c.elect(c.nodes[2]) // which starts from the end of its log, and has to step back
	c.block(nil)
	c.converge(want...)
	id := c.nodes[0].members.ID()
	if _, err := c.nodes[2].link.Transport.AppendEntriesPipeline(raft.ServerID(id), raft.ServerAddress(id)); !errors.Is(err, raft.ErrPipelineReplicationNotSupported) {
		t.Errorf("asking for a pipeline gave %v", err)
	}
}

// hashicorp/raft#696
func TestLeaderDeposedInAHandoverWritesWhenReelected(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	old := c.nodes[0]
	heir := c.nodes[1]
	rival := c.nodes[2]
	c.block(func(r route) bool { return r.from == "n1" && r.stream != "" }) // the heir can ask for no votes
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	outcome := make(chan error, 1)
	term := old.link.Raft.CurrentTerm()
	go func() { outcome <- old.changer.Handover.To(ctx, heir.members.ID()) }()
	eventually(t, "the heir stands", func() bool { return heir.link.Raft.CurrentTerm() > term })
	c.elect(rival)
	cancel()
	if <-outcome == nil {
		t.Error("the handover was called a success, and another node won")
	}
	c.block(nil)
	c.converge()
	c.elect(old)
	c.write(old, insert(1, 0))
	c.converge(1)
}

func TestOnlyTheLeaderCanHandOver(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.depose()
	c.read(c.nodes[2])
	if request(c.nodes[2], &raft.TimeoutNowRequest{RPCHeader: link.Header(c.nodes[0].members.ID())}) == nil {
		t.Error("a deposed leader started an election")
	}
}

// hashicorp/raft#503 and #614
func TestLeaderWithAHungDiskGivesWay(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, timedElections)
	hung := c.leader()
	disk := c.hangDisk(hung)
	c.write(c.nodes[(slices.Index(c.nodes, hung)+1)%3], insert(1, 0))
	disk.open()
	c.converge(1)
}

func TestFailedLeaderGivesWayBeforeItIsClosed(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, timedElections)
	failed := c.leader()
	failed.fail(errKilled)
	c.write(c.nodes[(slices.Index(c.nodes, failed)+1)%3], insert(1, 0))
}

func TestFollowerWithAHungDiskHoardsNoRequests(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, timedElections)
	leader := c.leader()
	follower := c.nodes[(slices.Index(c.nodes, leader)+1)%3]
	c.hangDisk(follower)
	c.write(leader, insert(1, 0))
	eventually(t, "the follower turns requests away", func() bool {
		return errors.Is(follower.link.Transport.Receive(raft.RPC{
			Command: &raft.AppendEntriesRequest{RPCHeader: link.Header(leader.members.ID())}, RespChan: make(chan raft.RPCResponse, 1),
		}), link.ErrBusy)
	})
}

func TestNodeThatIsCutOffDoesNotRaiseItsTerm(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, timedElections)
	lone := c.nodes[0]
	c.block(apart(lone))
	campaign := func() uint64 {
		eventually(t, "it stands", func() bool { return lone.link.Raft.State() == raft.Candidate })
		dials := c.raftDials(lone, c.nodes[1])
		eventually(t, "it has asked a few times", func() bool { return c.raftDials(lone, c.nodes[1]) > dials+2*(link.PooledConnections+1) })
		return lone.link.Raft.CurrentTerm()
	}
	first := campaign()
	if second := campaign(); second != first {
		t.Errorf("its term went from %d to %d", first, second)
	}
}

func TestLeaderDoesNotBackOffFromAnAbsentFollower(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	follower := c.nodes[2]
	c.block(apart(follower))
	c.write(leader, insert(1, 0))
	// Raft's own back-off would take minutes for this many.
	eventually(t, "the leader has tried 30 times", func() bool { return c.raftDials(leader, follower) > 30 })
	c.block(nil)
	c.converge(1)
}

func TestEntryDamagedOnItsWayIsRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	follower := c.nodes[2]
	c.block(apart(follower))
	c.write(leader, insert(1, 0))
	req := c.appendOf(leader, follower.link.Raft.LastIndex()+1, leader.link.Raft.LastIndex())
	req.Entries[0].Data = append([]byte{0}, req.Entries[0].Data...)
	if err := request(follower, req); !errors.Is(err, codec.ErrCorrupt) {
		t.Errorf("the append gave %v", err)
	}
	c.block(nil)
	c.converge(1)
}

func TestDamagedLogStopsItsNodeAndNoOther(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	command := insert(1, c.nodes[0].config.journalBytes()) // too large for the journal, which a start reads into memory
	c.write(c.nodes[0], command)
	c.converge(1)
	c.block(apart(c.nodes[2]))
	victim := c.restart(2) // and so has the entry on disk alone, and yet to apply
	path := victim.config.dataDir().Path(datadir.LogName)
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	defer file.Close()
	data, err := io.ReadAll(file)
	must(t, err)
	for at := range data {
		if bytes.HasPrefix(data[at:], command.Entries[0].Value[40:60]) {
			_, err = file.WriteAt([]byte{^data[at]}, int64(at))
			must(t, err)
		}
	}
	c.write(c.nodes[0], insert(2, 0))
	last := victim.link.Raft.LastIndex()
	victim.link.Transport.Inject(victim.ctx, &raft.AppendEntriesRequest{RPCHeader: link.Header(c.nodes[0].members.ID()), Term: victim.link.Raft.CurrentTerm(), LeaderCommitIndex: last})
	eventually(t, "the node stops", func() bool { return victim.Err() != nil })
	if err := victim.Err(); !errors.Is(err, codec.ErrCorrupt) || !strings.Contains(err.Error(), path) {
		t.Errorf("it stopped with %v", err)
	}
	c.kill(victim)
	c.nodes = c.nodes[:2]
	c.converge(1, 2)
}

package raftnode

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// These are ways in which a cluster with a sound majority could stop.

func TestVoterThatMissedAJoinVotesForTheNewcomer(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.kill(c.nodes[2])
	newcomer := c.join()
	eventually(t, "it votes", func() bool { return votes(c.nodes[0], newcomer) })
	c.remove(c.nodes[1])
	c.write(c.nodes[0], insert(1, 0))
	c.kill(c.nodes[0])
	c.kill(newcomer)
	c.start(2, timedElections)
	newcomer = c.join(timedElections)
	c.write(newcomer, insert(2, 0))
}

func TestLeaderThatCannotFlushGivesWay(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, timedElections, func(config *Config) { config.Storage.MemtableBytes = 4 << 10 })
	disk := &fullFS{FS: vfs.OS()}
	stuck := c.restart(0, func(config *Config) { config.Storage.FS = disk })
	eventually(t, "it leads", func() bool { return stuck.Transfer(t.Context(), "n0") == nil && leads(stuck) })
	disk.full.Store(true)
	want, commands := span(1, 20, 4<<10)
	c.write(c.nodes[1], commands...)
	disk.full.Store(false)
	c.converge(want...)
}

// startTransfer leaves the last node behind, and holds up the snapshot that it is then sent.
func (c *cluster) startTransfer() (behind *Node, transfer *gate) {
	behind = c.leaveBehind()
	// As a rule the log has the snapshot's last entry, which Raft needs to go on from there.
	c.write(c.nodes[0], insert(1, 0))
	must(c.t, c.nodes[0].keeper.TakeSnapshot(c.nodes[0].ctx))
	transfer = c.hold(func(r route) bool { return r.stream == link.SnapshotStream })
	c.block(nil)
	eventually(c.t, "the transfer starts", transfer.reached)
	return behind, transfer
}

func TestMissedPollDoesNotWasteATransfer(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	behind, transfer := c.startTransfer()
	c.block(func(r route) bool { return r.call == rpc.Poll && r.to == behind.config.PeerAddr })
	eventually(t, "a poll fails", func() bool { return !leader.members.Reachable(behind.members.ID()) })
	c.write(leader, insert(2, 0), insert(3, 0))
	must(t, leader.keeper.TakeSnapshot(leader.ctx))
	must(t, leader.keeper.Truncate(0))
	c.block(nil)
	transfer.open()
	c.converge(1, 2, 3)
	c.wantInstalls(behind, 1)
}

func TestLogOutlastsALongTransferUnderLoad(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, func(config *Config) {
		config.SnapshotBytes = 256 << 10
		config.RequestTimeout = 2 * time.Second
	})
	leader := c.nodes[0]
	behind, transfer := c.startTransfer()
	want, commands := span(2, 80, 1<<20)
	c.write(leader, commands...)
	must(t, leader.keeper.ForceSnapshot(leader.ctx))
	must(t, leader.keeper.Truncate(0))
	transfer.open()
	c.converge(append([]uint64{1}, want...)...)
	c.wantInstalls(behind, 1)
}

func TestVoterThatAwaitsItsSnapshotCountsForNoQuorum(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	_, transfer := c.startTransfer()
	wantCode(t, "the removal of the other voter", leader.Remove(t.Context(), "n1"), fsm.TryAgain)
	c.write(leader, insert(2, 0))
	transfer.open()
	c.remove(c.nodes[1])
	c.write(leader, insert(3, 0))
}

func TestChangeIsNotMadeToAnotherConfigurationThanItWasCheckedAgainst(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 4, func(config *Config) { config.RequestTimeout = testTimeout })
	leader := c.nodes[0]
	interim := c.nodes[2]
	c.kill(c.nodes[3])
	defer c.kill(c.nodes[1]) // which stops when it hears of its removal
	c.nodes[1] = nil
	// Either removal leaves a quorum, and the two together leave none.
	var polls atomic.Int64
	checked := c.hold(func(r route) bool {
		return r.call == rpc.Poll && r.from == "n0" && r.to == "n1" && polls.Add(1) > 0
	})
	eventually(t, "the routine poll is held up", checked.reached)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	outcome := make(chan *fsm.Error, 1)
	go func() { outcome <- leader.Remove(ctx, "n2") }()
	eventually(t, "the check has had its answer", func() bool { return polls.Load() > 1 })
	c.elect(interim)
	eventually(t, "the other removal is made", func() bool { return interim.Remove(t.Context(), "n1") == nil })
	c.elect(leader)
	checked.open()
	wantCode(t, "the removal that was overtaken", <-outcome, fsm.Generic)
	c.write(leader, insert(1, 0))
}

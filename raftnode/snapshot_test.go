package raftnode

import (
	"math"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func (c *cluster) wantInstalls(n *Node, want uint64) {
	c.t.Helper()
	if got := n.Status().SnapshotsInstalled; got != want {
		c.t.Errorf("%s installed %d snapshots, want %d", n.config.Name, got, want)
	}
}

// leaveBehind makes the last node one that only a snapshot can catch up, and returns
// it. It stays cut off, and the others hold timestamp 1.
func (c *cluster) leaveBehind() *Node {
	leader := c.nodes[0]
	behind := c.nodes[len(c.nodes)-1]
	c.block(apart(behind))
	// The append that is being retried would cover only the first of these.
	dials := c.raftDials(leader, behind)
	eventually(c.t, "the leader misses the follower", func() bool { return c.raftDials(leader, behind) > dials })
	c.write(leader, insert(1, 0), insert(1, 0), insert(1, 0))
	c.forget(leader)
	return behind
}

// leaveTail leaves the first node cut off, with a tail that only a snapshot can mend.
// The others hold timestamp 1. It takes two new leaders: the first one retries an
// append that fits the old log, and may have entries in it that replace the tail.
func (c *cluster) leaveTail(count uint64) (old, leader *Node) {
	old = c.nodes[0]
	leader = c.nodes[2]
	c.depose()
	c.strand(old, count)
	c.read(leader)
	c.elect(leader)
	return old, leader
}

// hashicorp/raft#697
func TestOneSnapshotMendsAConflictingTail(t *testing.T) {
	for name, stranded := range map[string]uint64{"before the snapshot": 3, "at the snapshot": 12, "past the snapshot": 40} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 3)
			end := c.nodes[0].link.Raft.LastIndex() + 12
			old, leader := c.leaveTail(stranded)
			for leader.link.Raft.LastIndex() < end {
				c.write(leader, insert(1, 0))
			}
			c.forget(leader)
			c.write(leader, insert(2, 0))
			c.block(nil)
			c.converge(1, 2)
			c.wantInstalls(old, 1)
			c.restart(0)
			c.write(leader, insert(3, 0))
			c.converge(1, 2, 3)
		})
	}
}

func TestRestartBetweenASnapshotAndTheEndOfAConflictingTail(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	_, leader := c.leaveTail(40)
	c.write(leader, insert(1, 0), insert(1, 0))
	c.forget(leader)
	c.block(nil)
	c.converge(1)
	old := c.restart(0)
	if old.link.Raft.LastIndex() <= leader.link.Raft.LastIndex() {
		t.Fatal("the tail is gone, so the test shows nothing")
	}
	c.write(leader, insert(2, 0))
	c.converge(1, 2)
	c.wantInstalls(old, 0)
}

func TestSlowSnapshotIsNotFollowedByAnother(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, func(config *Config) { config.SnapshotBytes = 1 << 20 })
	leader := c.nodes[0]
	behind := c.nodes[2]
	c.block(apart(behind))
	eventually(t, "the leader misses the follower", func() bool { return !leader.members.Reachable(behind.members.ID()) })
	want, commands := span(1, 8, 300<<10)
	c.write(leader, commands[:4]...)
	eventually(t, "the log is truncated", func() bool {
		first, _ := leader.data.Logs.Bounds()
		return first > behind.link.Raft.LastIndex()+2
	})
	transfer := c.hold(func(r route) bool { return r.stream == link.SnapshotStream })
	c.block(nil)
	eventually(t, "the transfer starts", transfer.reached)
	c.write(leader, commands[4:]...)
	must(t, leader.keeper.TakeSnapshot(leader.ctx))
	must(t, leader.keeper.Truncate(0))
	transfer.open()
	c.converge(want...)
	c.wantInstalls(behind, 1)
}

func TestCrashBeforeASnapshotIsRestoredSkipsNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	behind := c.leaveBehind()
	restore := c.hangReplica(behind)
	c.block(nil)
	eventually(t, "the snapshot is stored", func() bool { return behind.data.Snapshots.Latest().Index > 0 })
	c.block(apart(behind))
	behind.fail(errKilled)
	restore.open()
	if got := c.contents(c.restart(2)); !slices.Equal(got, []uint64{1}) {
		t.Errorf("the node starts with %v", got)
	}
	c.block(nil)
	c.write(c.nodes[0], insert(2, 0))
	c.converge(1, 2)
}

func TestLateAppendLeavesNoGapBehindASnapshot(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	behind := c.nodes[2]
	c.block(apart(behind))
	c.write(leader, insert(1, 0))
	late := c.appendOf(leader, 1, leader.link.Raft.LastIndex())
	late.Entries = late.Entries[behind.link.Raft.LastIndex():] // as it is once it was fitted to an earlier snapshot
	late.PrevLogEntry = behind.link.Raft.LastIndex()
	late.PrevLogTerm = leader.link.Raft.CurrentTerm()
	must(t, behind.keeper.TakeSnapshot(behind.ctx))
	c.leaveBehind()

	installing := newGate(t)
	behind.link.Transport.Snapshotting.Lock()
	behind.data.Snapshots.Install = func(index, term uint64) error {
		installing.pass()
		return behind.link.Transport.MayInstall(index, term)
	}
	behind.link.Transport.Snapshotting.Unlock()
	c.block(nil)
	eventually(t, "Raft is installing the snapshot", installing.reached)
	answered := make(chan error, 1)
	go func() { answered <- request(behind, late) }()
	_ = barrier(behind) // fails, and gives the append time to arrive
	installing.open()
	must(t, <-answered)
	c.write(leader, insert(2, 0))
	c.converge(1, 2)
}

func TestLogIsBoundedInBytes(t *testing.T) {
	t.Parallel()
	const limit = 256 << 10
	c := newCluster(t, 3, func(config *Config) { config.SnapshotBytes = limit })
	want, commands := span(1, 20, limit/4)
	c.write(c.nodes[0], commands...)
	c.converge(want...)
	for i, n := range c.nodes {
		eventually(t, "the log is short", func() bool { return n.data.Logs.Bytes(0, math.MaxUint64) < 2*limit })
		c.restart(i)
	}
	c.elect(c.nodes[1])
	c.converge(want...)
}

// fullFS has no space for new files in a node's store, while full is set.
type fullFS struct {
	vfs.FS
	full atomic.Bool
}

func (f *fullFS) Create(path string) (vfs.File, error) {
	if filepath.Base(filepath.Dir(path)) == datadir.StoreName && f.full.Load() {
		return nil, syscall.ENOSPC
	}
	return f.FS.Create(path)
}

func TestRestoreOfASnapshotSitsOutAFullDisk(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	disk := &fullFS{FS: vfs.OS()}
	c.leaveBehind()
	n := c.restart(2, func(config *Config) { config.Storage.FS = disk })
	disk.full.Store(true)
	c.block(nil)
	eventually(t, "it says that its disk is stuck", func() bool { return n.changer.Poller.Report().DiskStuck })
	if c.nodes[0].Remove(t.Context(), "n1") == nil || len(c.nodes[0].link.Raft.Servers()) != 3 {
		t.Error("it was counted for a quorum")
	}
	disk.full.Store(false)
	c.converge(1)
	eventually(t, "its disk is well", func() bool { return !n.changer.Poller.Report().DiskStuck })
}

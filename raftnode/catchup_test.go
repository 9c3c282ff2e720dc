package raftnode

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// smallFS has the free space of a disk that holds just one node's snapshots and store.
type smallFS struct {
	vfs.FS
	bytes atomic.Int64
	// failIn, unless it is 0, counts down to a change that fails, as do all after it.
	failIn atomic.Int64
}

func newSmallFS(bytes int64) *smallFS {
	f := &smallFS{FS: vfs.OS()}
	f.bytes.Store(bytes)
	return f
}

func (f *smallFS) FreeBytes(dir string) (int64, error) {
	sizes := map[uint64]int64{}
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || filepath.Dir(path) == dir {
			return nil // it has just been removed, or is no data
		}
		if info, err := entry.Info(); err == nil && !info.IsDir() {
			sizes[info.Sys().(*syscall.Stat_t).Ino] = info.Size()
		}
		return nil
	})
	free := f.bytes.Load()
	for _, size := range sizes {
		free -= size
	}
	return free, err
}

var errCrashed = errors.New("crashed")

func (f *smallFS) change(apply func() error) error {
	if f.failIn.Load() == 1 {
		return errCrashed
	}
	if f.failIn.Load() > 1 {
		f.failIn.Add(-1)
	}
	return apply()
}

func (f *smallFS) Remove(path string) error {
	return f.change(func() error { return f.FS.Remove(path) })
}

func (f *smallFS) Rename(from, to string) error {
	return f.change(func() error { return f.FS.Rename(from, to) })
}

func (f *smallFS) Link(from, to string) error {
	return f.change(func() error { return f.FS.Link(from, to) })
}

// heal runs Heal for a node that is closed, until it returns or its disk has crashed.
func (c *cluster) heal(n *Node, disk *smallFS, cause error) error {
	ctx, cancel := context.WithTimeout(c.t.Context(), testTimeout)
	defer cancel()
	go func() {
		for ctx.Err() == nil && disk.failIn.Load() != 1 {
			time.Sleep(time.Millisecond)
		}
		cancel()
	}()
	config := n.config
	config.Network = c.newPort(config.PeerAddr)
	return Heal(ctx, config, cause)
}

// outgrow leaves the last of three nodes with 60% of its disk full, and stopped for want of room.
func outgrow(t *testing.T) (c *cluster, disk *smallFS, onDisk func(*Config), want []uint64) {
	c = newCluster(t, 3)
	leader := c.nodes[0]
	disk = newSmallFS(1 << 20)
	onDisk = func(config *Config) {
		config.Storage.FS = disk
		config.Healing.Supervised = true
	}
	want, commands := span(1, 3, 100<<10) // each is in a segment and in the history
	c.write(leader, commands[0])
	must(t, leader.Flush()) // so that its files differ
	c.write(leader, commands[1:]...)
	n := c.restart(2, onDisk)
	c.converge(want...)
	must(t, n.keeper.ForceSnapshot(n.ctx))
	c.block(apart(n))
	eventually(t, "the leader misses the follower", func() bool { return !leader.members.Reachable(n.members.ID()) })
	c.write(leader, insert(4, 0), insert(4, 0), insert(4, 0))
	must(t, leader.Compact())
	c.forget(leader)
	c.block(nil)
	eventually(t, "it stops", func() bool { return n.Err() != nil })
	if _, noRoom := errors.AsType[link.NoRoom](n.Err()); !noRoom || !CanHeal(n.Err()) {
		t.Fatalf("it has stopped with %v", n.Err())
	}
	must(t, n.Close())
	c.nodes[2] = n
	return c, disk, onDisk, append(want, 4)
}

func TestNodeDropsItsDataForASnapshotThatFitsOnlyInItsPlace(t *testing.T) {
	t.Parallel()
	c, disk, onDisk, want := outgrow(t)
	n := c.nodes[2]
	must(t, c.heal(n, disk, n.Err()))
	if free, _ := disk.FreeBytes(n.config.Dir); free < 300<<10 {
		t.Errorf("only %d bytes are free", free)
	}
	// The leader's next snapshot would be no cheaper, and its log will do.
	c.write(c.nodes[0], insert(5, 0))
	again := c.start(2, onDisk)
	c.converge(append(want, 5)...)
	if again.members.ID() != n.members.ID() {
		t.Error("it has a new id")
	}
}

func TestCrashesWhileANodeReplacesItsDataNeverLeaveItWithLess(t *testing.T) {
	t.Parallel()
	c, disk, onDisk, want := outgrow(t)
	n := c.nodes[2]
	had := n.data.Snapshots.Latest().Index
	cause := n.Err()
	dropped := 0
	for step := int64(2); cause != nil; step++ {
		disk.failIn.Store(step)
		_ = c.heal(n, disk, cause)
		disk.failIn.Store(0)
		config := n.config
		config.Network = c.newPort("elsewhere")
		c.block(func(r route) bool { return r.from == "elsewhere" })
		opened, err := Open(config)
		if errors.Is(err, snapstore.ErrDropped) {
			dropped++
			cause = err
		} else {
			must(t, err)
			index := opened.link.Replica.Applied()
			if index < had || !slices.Equal(c.contents(opened)[:3], want[:3]) {
				t.Fatalf("after a crash at step %d it starts at %d, and had %d", step, index, had)
			}
			if index > had {
				cause = nil
			}
			c.kill(opened)
		}
	}
	if dropped == 0 {
		t.Error("no crash came while it had no data")
	}
	c.start(2, onDisk)
	c.converge(want...)
}

func TestNodeThatHasFetchedASnapshotRefusesLeadersFromBeforeIt(t *testing.T) {
	t.Parallel()
	c, disk, onDisk, _ := outgrow(t)
	n := c.nodes[2]
	deposed := c.nodes[0]
	stale := &raft.AppendEntriesRequest{RPCHeader: link.Header(deposed.members.ID()), Term: deposed.link.Raft.CurrentTerm()}
	c.elect(c.nodes[1])
	must(t, c.nodes[1].keeper.ForceSnapshot(t.Context()))
	must(t, c.heal(n, disk, n.Err()))
	c.block(apart(n))
	n = c.start(2, onDisk)
	must(t, request(n, stale))
	if n.link.Raft.Leader() != "" {
		t.Error("it follows a leader whose log may differ from its snapshot")
	}
}

func TestLogIsKeptForAnAbsentMemberByEveryNodeAsFarAsItPays(t *testing.T) {
	t.Parallel()
	const snapshotBytes = 64 << 10
	c := newCluster(t, 3, func(config *Config) {
		config.SnapshotBytes = snapshotBytes
		config.CatchUpBytes = 0 // the default
	})
	want, commands := span(1, 60, 32<<10)
	c.write(c.nodes[0], commands[:40]...)
	c.converge(want[:40]...)
	absent := c.nodes[2]
	leave := func() {
		for _, n := range c.nodes[:2] {
			n.Members(t.Context())
		}
		c.kill(c.nodes[2])
		eventually(t, "it is missed", func() bool {
			return !slices.ContainsFunc(c.nodes[:2], func(n *Node) bool {
				peer, _ := n.members.Peer(absent.members.ID())
				return time.Since(peer.Heard) < 3*n.config.RequestTimeout
			})
		})
	}
	leave()
	c.write(c.nodes[0], commands[40:]...)
	c.elect(c.nodes[1])
	must(t, c.nodes[1].keeper.ForceSnapshot(t.Context()))
	must(t, c.nodes[1].keeper.Truncate(0))
	absent = c.start(2)
	c.converge(want...)
	c.wantInstalls(absent, 0)

	leave()
	for range 200 { // which adds more to the log than a snapshot has
		c.write(c.nodes[1], commands[0])
	}
	eventually(t, "the log is given up", func() bool { return c.nodes[1].data.Logs.Bytes(0, math.MaxUint64) < 4*snapshotBytes })
	absent = c.start(2)
	c.converge(want...)
	c.wantInstalls(absent, 1)
}

func TestHistoryIsCutForTheVoterWithTheLeastRoom(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	disk := newSmallFS(1 << 30)
	small := c.restart(2, func(config *Config) { config.Storage.FS = disk })
	_, commands := span(1, 20, 100<<10)
	c.write(leader, append(commands, &fsm.Command{Op: fsm.OpDrop, Key: "log"})...)
	c.converge()
	must(t, small.Compact())
	disk.bytes.Store(3 << 20)
	eventually(t, "the history shrinks", func() bool {
		view, err := leader.data.Store.View()
		must(t, err)
		defer view.Close()
		if view.OldestTx() > 15 {
			t.Fatalf("it starts at %d, which leaves far less than there is room for", view.OldestTx())
		}
		return view.OldestTx() > 1
	})
}

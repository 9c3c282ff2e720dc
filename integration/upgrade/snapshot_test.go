//go:build upgrade

package upgrade

import (
	"fmt"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// truncateLogs leaves some nodes with too little of the Raft log to catch up a
// node that is down. They also rewrite their segments, so that every file of their
// snapshots is from the build that they run.
func (c *mixedCluster) truncateLogs(nodes ...*cluster.Node) {
	c.t.Helper()
	leader := c.Leader()
	for range 20 { // more entries than the one append that the leader keeps retrying
		leader.Do("ONCE", "NEW")
	}
	written := leader.Figure("raft_commit_index")
	for _, n := range nodes {
		n.AwaitReady()
		n.Do("NODE", "COMPACT")
		eventually(c.t, "the Raft log to be truncated", func() error {
			n.Do("NODE", "SNAPSHOT")
			first := n.Figure("raft_first_index")
			if first != 0 && first < written {
				return fmt.Errorf("that of %s starts at %d, before %d", n.Name, first, written)
			}
			return nil
		})
	}
}

func wantSnapshotInstalled(t *testing.T, n *cluster.Node) {
	t.Helper()
	eventually(t, n.Name+" to have installed a snapshot", func() error {
		if n.Figure("snapshots_installed") == 0 {
			return fmt.Errorf("%s caught up without one", n.Name)
		}
		return nil
	})
}

// catchUpBySnapshot starts a stopped node that only a snapshot can catch up. It checks
// the node then, and again as the leader after a crash.
func (c *mixedCluster) catchUpBySnapshot(n *cluster.Node, data *seedData) {
	c.t.Helper()
	load := c.startLoad()
	c.truncateLogs(c.Running()...)
	c.start(n)
	wantSnapshotInstalled(c.t, n)
	data.check(n)
	c.verify(n)

	n.Kill()
	c.start(n)
	c.makeLeader(n)
	load.finish(c.Nodes...)
	data.check(n)
	c.verify(n)
	must(c.t, c.checkVersion(c.release.ClusterVersion))
}

func TestNewNodeInstallsAnOldNodesSnapshot(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		data := c.seed()
		receiver := c.Nodes[0]
		receiver.Stop()
		useNewBuild(receiver)
		c.catchUpBySnapshot(receiver, data)
	})
}

func TestSnapshotCarriesTheVersionAndItsState(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		data := c.seed()
		c.upgrade(c.Nodes...)
		c.awaitRise()
		useGatedCommands(t, c.Leader())
		c.truncateLogs(c.Running()...)
		joiner := c.Join()
		wantSnapshotInstalled(t, joiner)
		c.awaitHealthy()
		c.awaitRise()
		wantGatedState(t, joiner)
		data.check(joiner)
		c.verify(joiner)
	})
}

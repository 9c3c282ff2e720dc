//go:build upgrade

package upgrade

import (
	"syscall"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/internal/releases"
)

// killAll sends kill -9 to every node, before it waits for any.
func (c *mixedCluster) killAll() {
	for _, n := range c.Nodes {
		n.Signal(syscall.SIGKILL)
	}
	for _, n := range c.Nodes {
		n.Wait()
	}
}

func TestCrashesOfAMixedClusterLoseNothing(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		data := c.seed()
		load := c.startLoad()
		for _, upgraded := range c.Nodes[:2] {
			c.upgrade(upgraded)
			for _, leader := range []*cluster.Node{upgraded, c.Nodes[2]} {
				c.makeLeader(leader)
				load.awaitProgress()
				leader.Kill()
				load.awaitProgress()
				c.start(leader)
			}
			c.killAll()
			c.start(c.Nodes...)
			data.check(c.Nodes...)
			c.verify(upgraded)
			must(t, c.checkVersion(r.ClusterVersion))
		}
		load.finish(c.Nodes...)
	})
}

func TestNewBuildOpensADirectoryLeftByACrash(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		data := c.seed()
		load := c.startLoad()
		leader := c.Leader()
		leader.Kill()
		useNewBuild(leader)
		c.start(leader)
		load.awaitProgress()

		// The last writes are then only in Raft logs, and no old node is left to serve them.
		c.killAll()
		for _, n := range c.Nodes {
			useNewBuild(n)
		}
		c.start(c.Nodes...)
		c.awaitRise()
		load.finish(c.Nodes...)
		data.check(c.Nodes...)
		c.verify(leader)
	})
}

func TestVersionAndItsStateSurviveACrashOfAllNodes(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		data := c.seed()
		c.upgrade(c.Nodes...)
		c.awaitRise()
		useGatedCommands(t, c.Leader())
		// n0 then recovers from a snapshot, and the others from their Raft logs.
		c.Nodes[0].AwaitReady()
		c.Nodes[0].Do("NODE", "SNAPSHOT")
		c.killAll()

		// With a member down the version cannot rise, so these two must have kept it.
		c.start(c.Nodes[:2]...)
		must(t, c.checkVersion(releases.CurrentClusterVersion))
		c.start(c.Nodes[2])
		for _, n := range c.Nodes {
			wantGatedState(t, n)
			data.check(n)
		}
		c.verify(c.Leader())
	})
}

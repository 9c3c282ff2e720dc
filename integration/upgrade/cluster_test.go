//go:build upgrade

package upgrade

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/internal/releases"
)

// serverFlags make flushes, compactions and snapshots happen within a short test.
var serverFlags = strings.Fields(`--memtable-size 64KiB --page-size 4KiB --snapshot-size 128KiB --l0-limit 3
	--history-file-size 64KiB --min-free 1MiB`)

// holdTime is how long a test watches for something that must not happen. It is
// longer than a rise of the cluster version takes.
const holdTime = 3 * time.Second

// mixedCluster is a cluster whose nodes each run a release or this build.
type mixedCluster struct {
	*cluster.Cluster
	t       *testing.T
	release release
}

// startOld returns a running cluster of a release.
func startOld(t *testing.T, r release, size int, flags ...string) *mixedCluster {
	t.Helper()
	c := &mixedCluster{Cluster: cluster.New(t, size, slices.Concat(serverFlags, flags)...), t: t, release: r}
	for _, n := range c.Nodes {
		n.Binary = r.tidelog
	}
	c.StartAll()
	c.awaitHealthy()
	return c
}

func isOld(n *cluster.Node) bool { return n.Binary != "" }

// useNewBuild makes a node run this build from its next start.
func useNewBuild(n *cluster.Node) { n.Binary = "" }

// upgrade takes nodes through the manual's steps, one at a time.
func (c *mixedCluster) upgrade(nodes ...*cluster.Node) {
	c.t.Helper()
	for _, n := range nodes {
		n.Stop()
		useNewBuild(n)
		c.start(n)
	}
}

// start starts some nodes, and waits until all running nodes are healthy.
func (c *mixedCluster) start(nodes ...*cluster.Node) {
	c.t.Helper()
	for _, n := range nodes {
		n.Start()
	}
	for _, n := range nodes {
		n.AwaitReady()
	}
	c.awaitHealthy()
}

// newOldJoiner returns a node of the release, not yet started, that will ask to join.
func (c *mixedCluster) newOldJoiner(flags ...string) *cluster.Node {
	addrs := strings.Join(c.Addrs(), ",")
	n := c.NewNode()
	n.Binary = c.release.tidelog
	n.Flags = slices.Concat(n.Flags, flags, []string{"--join", addrs})
	return n
}

// awaitHealthy waits until each running node sees each other one as a member without
// a problem, and with the build that it should have.
func (c *mixedCluster) awaitHealthy() {
	c.t.Helper()
	eventually(c.t, "healthy members", func() error {
		for _, observer := range c.Running() {
			if err := c.checkMembers(observer); err != nil {
				return err
			}
		}
		return nil
	})
}

func (c *mixedCluster) checkMembers(observer *cluster.Node) error {
	reply, err := observer.Try("ADMIN", "MEMBERS")
	if err != nil {
		return err
	}
	healthy := map[string]string{} // the build, by name
	for _, member := range reply.Elements {
		if member.Field("problem").Text == "" {
			healthy[member.Field("name").Text] = member.Field("version").Text
		}
	}
	for _, n := range c.Running() {
		build, found := healthy[n.Name]
		if !found || isOld(n) != (build == c.release.Name) {
			return fmt.Errorf("%s is wrong in the members of %s: %s", n.Name, observer.Name, cluster.Show(reply))
		}
	}
	return nil
}

// makeLeader transfers the leadership to a node, and waits until all nodes follow it.
func (c *mixedCluster) makeLeader(leader *cluster.Node) {
	c.t.Helper()
	eventually(c.t, leader.Name+" to lead", func() error {
		if c.Leader() == leader {
			return nil
		}
		_, err := leader.Try("ADMIN", "TRANSFER", leader.Name)
		return err
	})
	for _, n := range c.Running() {
		n.AwaitReady()
	}
}

// clusterVersion returns the version that a node reports. The first release reports
// none, and knows only version 1.
func clusterVersion(n *cluster.Node) (int, error) {
	info := n.Info()
	if len(info) == 0 {
		return 0, fmt.Errorf("%s does not answer INFO", n.Name)
	}
	text, found := info["cluster_version"]
	if !found && isOld(n) {
		return 1, nil
	}
	return strconv.Atoi(text)
}

func (c *mixedCluster) checkVersion(want int) error {
	for _, n := range c.Running() {
		got, err := clusterVersion(n)
		if err != nil {
			return err
		}
		if got != want {
			return fmt.Errorf("%s is at cluster version %d, want %d", n.Name, got, want)
		}
	}
	return nil
}

// awaitRise waits until every running node is at this build's cluster version.
func (c *mixedCluster) awaitRise() {
	c.t.Helper()
	eventually(c.t, "the cluster version to rise", func() error { return c.checkVersion(releases.CurrentClusterVersion) })
}

// wantNoRise checks that the cluster stays at the release's version for holdTime.
func (c *mixedCluster) wantNoRise() {
	c.t.Helper()
	holds(c.t, func() error { return c.checkVersion(c.release.ClusterVersion) })
}

// holds checks again and again, for holdTime, that a check passes.
func holds(t *testing.T, check func() error) {
	t.Helper()
	deadline := time.Now().Add(holdTime)
	for time.Now().Before(deadline) {
		must(t, check())
		time.Sleep(100 * time.Millisecond)
	}
}

// verify checks, through one node, that all members are intact and have one digest.
func (c *mixedCluster) verify(via *cluster.Node) {
	c.t.Helper()
	reply := via.Do("ADMIN", "VERIFY")
	members := reply.Field("members").Elements
	if len(members) != len(c.Running()) {
		c.t.Fatalf("ADMIN VERIFY on %s covers %d members of %d", via.Name, len(members), len(c.Running()))
	}
	for _, member := range members {
		digest := member.Field("digest").Text
		if member.Field("problem").Text != "" || digest == "" || digest != members[0].Field("digest").Text {
			c.t.Fatalf("ADMIN VERIFY on %s gave %s", via.Name, cluster.Show(reply))
		}
	}
}

// rollingUpgrade upgrades an old cluster node by node, and calls check at each stage:
// before, with an old and with a new leader after each node but the last, and after
// the cluster version has risen. Stages are numbered from 0.
func (c *mixedCluster) rollingUpgrade(check func(stage int)) {
	c.t.Helper()
	stage := 0
	runStage := func(version int) {
		c.t.Helper()
		c.t.Logf("stage %d: %s", stage, c.describe())
		check(stage)
		must(c.t, c.checkVersion(version))
		stage++
	}
	runStage(c.release.ClusterVersion)
	last := c.Nodes[len(c.Nodes)-1]
	for _, n := range c.Nodes[:len(c.Nodes)-1] {
		c.upgrade(n)
		for _, leader := range []*cluster.Node{n, last} {
			c.makeLeader(leader)
			runStage(c.release.ClusterVersion)
		}
	}
	c.upgrade(last) // which leads, so it must hand over to a new node
	c.awaitRise()
	runStage(releases.CurrentClusterVersion)
}

func (c *mixedCluster) describe() string {
	var old []string
	for _, n := range c.Running() {
		if isOld(n) {
			old = append(old, n.Name)
		}
	}
	return fmt.Sprintf("%s leads, and the old nodes are %v", c.Leader().Name, old)
}

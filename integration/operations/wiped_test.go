package operations

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func wipe(t *testing.T, n *cluster.Node) (oldID string) {
	t.Helper()
	oldID = n.Info()["node_id"]
	n.Kill()
	must(t, os.RemoveAll(n.Dir))
	return oldID
}

// wantNewSelf waits until a node is one of three voters again, under another id.
func wantNewSelf(t *testing.T, c *cluster.Cluster, n *cluster.Node, oldID string) {
	t.Helper()
	n.AwaitReady()
	for _, witness := range c.Running() {
		awaitMembers(t, witness, "n0", "n1", "n2")
	}
	if id := n.Info()["node_id"]; id == oldID || id == "" {
		t.Fatalf("%s has the id %q, and had %q", n.Name, id, oldID)
	}
}

func TestWipedNodeReplacesItsFormerSelfWithItsOldFlags(t *testing.T) {
	t.Parallel()
	replace := func(t *testing.T, c *cluster.Cluster, victims ...*cluster.Node) {
		awaitMembers(t, c.Nodes[0], "n0", "n1", "n2")
		load := startLoad(t, c)
		for _, n := range victims {
			succeed(t, "transfer-leader", n.Name, "--addr", n.Addr)
			id := wipe(t, n)
			n.Start()
			wantNewSelf(t, c, n, id)
		}
		load.finish(c.Nodes...)
		verify(t, c.Nodes[0])
	}
	t.Run("each of three founders", func(t *testing.T) {
		t.Parallel()
		c := cluster.Start(t, 3)
		replace(t, c, c.Nodes...)
	})
	t.Run("a sole founder without flags, and a joiner", func(t *testing.T) {
		t.Parallel()
		c := cluster.Start(t, 1)
		c.Join()
		c.Join()
		replace(t, c, c.Nodes[:2]...)
	})
}

// Were the wiped node to vote, it and the one that is behind would elect a leader
// that lacks an acknowledged write.
func TestWipedNodeGivesNoVoteToAMemberThatIsBehind(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, "--request-timeout", "2s")
	keeper, followers := c.Leader(), c.Followers()
	behind, wiped := followers[0], followers[1]
	behind.Kill()
	wiped.Do("TLOG", "INS", "k", "acknowledged", "1")
	keeper.Kill()
	id, complaints := wipe(t, wiped), strings.Count(wiped.Log(), "not yet a full member")

	behind.Start()
	awaitLog(t, behind, "serving", 2)
	wiped.Start()
	awaitLog(t, wiped, "not yet a full member", complaints+1)
	for _, n := range followers {
		expect(t, n.Dial(), "TLOG GET k", "-TRYAGAIN") // after several election timeouts
	}
	keeper.Start()
	wantNewSelf(t, c, wiped, id)
	for _, n := range c.Nodes {
		expect(t, n.Dial(), "TLOG GET k", "[[acknowledged 1]]")
	}
}

func TestTwoWipedFoundersOfThreeFoundNothing(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, "--request-timeout", "500ms")
	c.Nodes[0].Kill()
	for _, n := range c.Nodes[1:] {
		wipe(t, n)
	}
	for _, n := range c.Nodes[1:] {
		n.Start()
	}
	for _, n := range c.Nodes[1:] {
		awaitLog(t, n, "waiting for a cluster", 1)
		expect(t, n.Dial(), "TLOG INS k v 1", "-TRYAGAIN")
	}
	fail(t, 1, "not in a cluster yet", "status", "--addr", c.Nodes[1].Addr)
}

func TestRecoverRevivesTheLastSurvivor(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3)
	survivor, lost := c.Nodes[0], c.Nodes[1:]
	load := startLoad(t, c)
	survivor.Do("NODE", "SNAPSHOT") // the rest is in the log alone
	writer := ask(t, survivor.Dial(), "ONCE NEW")
	load.finish(survivor)
	before := survivor.Info()
	for _, n := range lost {
		n.Kill()
	}
	fail(t, 1, "in use", "recover", "--data-dir", survivor.Dir, "--yes")
	survivor.Kill()
	fail(t, 1, "holds no member", "recover", "--data-dir", t.TempDir(), "--yes")

	report := succeed(t, "recover", "--data-dir", survivor.Dir, "--dry-run")
	wantText(t, report, "n0, one of 3 members", fmt.Sprintf("up to t = %s,", before["last_t"]), "will be lost")
	wantText(t, succeed(t, "recover", "--data-dir", survivor.Dir, "--yes"), report, "only member")
	survivor.Start()
	load.check(survivor)
	expect(t, survivor.Dial(), "ONCE "+writer+" 1 TLOG INS k v 1", "-EXPIRED", "TLOG INS k v 1", "OK")
	if survivor.Info()["cluster_id"] == before["cluster_id"] {
		t.Error("the cluster kept its id")
	}

	// A former member is a stranger until its data is set aside.
	lost[0].Start()
	eventually(t, "the former member to be refused", func() error {
		reply, err := lost[0].Try("ADMIN", "MEMBERS")
		if err == nil {
			wantText(t, cluster.Show(reply), "belongs to another cluster")
		}
		return err
	})
	lost[0].Kill()
	for _, n := range lost {
		succeed(t, "rebuild", "--data-dir", n.Dir)
		n.Start()
	}
	awaitMembers(t, survivor, "n0", "n1", "n2")
	load.check(lost...)
}

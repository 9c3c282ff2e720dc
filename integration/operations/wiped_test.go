package operations

import (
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

// wantRejoinedWithNewID waits until a node is one of three voters again, under another id.
func wantRejoinedWithNewID(t *testing.T, c *cluster.Cluster, n *cluster.Node, oldID string) {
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
			wantRejoinedWithNewID(t, c, n, id)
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
	keeper := c.Leader()
	followers := c.Followers()
	behind := followers[0]
	wiped := followers[1]
	behind.Kill()
	wiped.Do("TLOG", "INS", "k", "acknowledged", "1")
	keeper.Kill()
	id := wipe(t, wiped)
	complaints := strings.Count(wiped.Log(), "not yet a full member")

	behind.Start()
	awaitLog(t, behind, "serving", 2)
	wiped.Start()
	awaitLog(t, wiped, "not yet a full member", complaints+1)
	for _, n := range followers {
		expect(t, n.Dial(), "TLOG GET k", "-TRYAGAIN") // after several election timeouts
	}
	keeper.Start()
	wantRejoinedWithNewID(t, c, wiped, id)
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
	wantFailure(t, 1, "not in a cluster yet", "status", "--addr", c.Nodes[1].Addr)
}

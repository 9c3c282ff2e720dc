//go:build upgrade

package upgrade

import (
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/internal/releases"
)

// gatedCommands are the commands that need a cluster version. Run in this order at
// that version, they give these replies.
var gatedCommands = []struct {
	version int
	command string
	reply   string
}{
	{2, "TLOG RULE LIST", "[]"},
	{2, "TLOG RULE SET ruled/ MAXLEN 2", "OK"},
	{2, "TLOG RULE SET unruled/ MAXLEN 1 TTL 3600000", "OK"},
	{2, "TLOG RULE DEL unruled/", "1"},
}

// gatedState shows the effects of gatedCommands. $NODE is the name of the node asked.
const gatedState = `
	TLOG RULE LIST => [[ruled/ ...
	TLOG ADD ruled/$NODE ENTRIES a 1 b 2 c 3 => [...
	TLOG SIZE ruled/$NODE => 2
	TLOG ADD unruled/$NODE ENTRIES a 1 b 2 c 3 => [...
	TLOG SIZE unruled/$NODE => 3`

func useGatedCommands(t *testing.T, n *cluster.Node) {
	t.Helper()
	for _, gated := range gatedCommands {
		play(t, n, gated.command+" => "+gated.reply)
	}
}

func wantGatedState(t *testing.T, n *cluster.Node) {
	t.Helper()
	play(t, n, strings.ReplaceAll(gatedState, "$NODE", n.Name))
}

// gateScript shows that a refused command disturbs no other write of its pipeline,
// and that it aborts its transaction.
const gateScript = `
	TLOG DROP gate => OK
	TLOG INS gate before 1 => OK
	$GATED => -UPGRADE ...
	TLOG INS gate after 2 => OK
	MULTI => OK
	TLOG INS gate aborted 3 => QUEUED
	$GATED => -UPGRADE ...
	EXEC => -EXECABORT ...
	TLOG RANGE gate - + => [[before 1] [after 2]]`

// wantGateClosed checks that each new node refuses the commands that the release
// lacks, and names exactly the old members.
func (c *mixedCluster) wantGateClosed() {
	c.t.Helper()
	for _, n := range slices.DeleteFunc(c.Running(), isOld) {
		for _, gated := range gatedCommands {
			if gated.version <= c.release.ClusterVersion {
				continue
			}
			play(c.t, n, strings.ReplaceAll(gateScript, "$GATED", gated.command))
			refusal := ask(c.t, n, gated.command)[0]
			for _, member := range c.Nodes {
				if strings.Contains(refusal, member.Name) != isOld(member) {
					c.t.Fatalf("%s on %s is wrong about %s: %s", gated.command, n.Name, member.Name, refusal)
				}
			}
		}
	}
}

// wantGateOpen waits for the rise, and checks that the gated commands then work.
func (c *mixedCluster) wantGateOpen() {
	c.t.Helper()
	c.awaitRise()
	useGatedCommands(c.t, c.Followers()[0])
	for _, n := range c.Running() {
		wantGatedState(c.t, n)
	}
	c.verify(c.Leader())
}

func TestNewCommandsWaitForTheLastUpgradeAndDisturbNoOtherWrite(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		load := c.startLoad()
		c.rollingUpgrade(func(int) {
			if slices.ContainsFunc(c.Nodes, isOld) {
				c.wantGateClosed()
			} else {
				c.wantGateOpen()
			}
		})
		load.finish(c.Nodes...)
	})
}

func TestOldNonVoterHoldsTheVersionBackUntilItIsUpgraded(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		voters := c.Running()
		c.upgrade(voters[:2]...)
		c.makeLeader(voters[0]) // so that a new leader admits the old node
		replica := c.newOldJoiner("--non-voter")
		c.start(replica)
		c.upgrade(voters[2])
		c.wantNoRise()
		c.wantGateClosed()
		c.upgrade(replica)
		c.wantGateOpen()
	})
}

func TestOldMemberThatIsDownHoldsTheVersionBackUntilItIsRemoved(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		old := c.Nodes[2]
		c.upgrade(c.Nodes[:2]...)
		c.makeLeader(c.Nodes[0])
		old.Kill()
		c.wantNoRise()
		c.wantGateClosed()
		c.Leader().Do("ADMIN", "REMOVE", old.Name)
		c.wantGateOpen()
	})
}

func TestNewClusterIsAtTheCurrentVersionOnceItIsReady(t *testing.T) {
	t.Parallel()
	c := &mixedCluster{Cluster: cluster.Start(t, 3, serverFlags...), t: t}
	must(t, c.checkVersion(releases.CurrentClusterVersion))
	useGatedCommands(t, c.Nodes[0])
}

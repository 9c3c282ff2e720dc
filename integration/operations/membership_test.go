package operations

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestClusterGrowsAndShrinksUnderLoadUntilNoFounderIsLeft(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 1, "--snapshot-size", "16KiB")
	load := startLoad(t, c) // its client is told of the founder alone
	c.Nodes[0].Do("NODE", "SNAPSHOT")
	names := []string{"n0"}
	for range 4 {
		n := c.Join()
		names = append(names, n.Name)
		awaitMembers(t, n, names...)
		load.advance()
	}
	if c.Nodes[1].Figure("snapshots_installed") == 0 {
		t.Error("the first joiner caught up without a snapshot")
	}
	for _, leaver := range c.Nodes[:2] {
		succeed(t, "transfer-leader", leaver.Name, "--addr", c.Nodes[4].Addr)
		succeed(t, "member", "remove", leaver.Name, "--yes", "--addr", c.Nodes[4].Addr)
		wantExit(t, leaver, 0, "removed from its cluster")
		load.advance()
	}
	awaitMembers(t, c.Nodes[2], "n2", "n3", "n4")
	load.finish(c.Running()...)
	verify(t, c.Nodes[3])
}

func TestRollingRestartCausesNoErrorInTheClient(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3)
	load := startLoad(t, c)
	for _, n := range c.Nodes {
		succeed(t, "transfer-leader", n.Name, "--addr", n.Addr) // the hard case each time
		n.Stop()
		load.advance()
		n.Start()
		n.AwaitReady()
	}
	load.finish(c.Nodes...)
}

func setFlag(n *cluster.Node, flag, value string) { n.Flags[slices.Index(n.Flags, flag)+1] = value }

func TestClusterComesBackWithEveryAddressChanged(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) *cluster.Cluster{
		"founders": func(t *testing.T) *cluster.Cluster { return cluster.Start(t, 3) },
		"joiners": func(t *testing.T) *cluster.Cluster {
			c := cluster.Start(t, 1)
			c.Join()
			c.Join()
			return c
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := start(t)
			awaitMembers(t, c.Nodes[0], "n0", "n1", "n2")
			load := startLoad(t, c)
			load.finish()
			id := c.Nodes[0].Info()["cluster_id"]
			for _, n := range c.Nodes {
				n.Kill()
				n.Move()
			}
			for _, n := range c.Nodes {
				if slices.Contains(n.Flags, "--join") {
					setFlag(n, "--join", c.Nodes[0].Addr)
				} else if slices.Contains(n.Flags, "--initial-cluster") {
					setFlag(n, "--initial-cluster", c.InitialCluster())
				}
			}
			c.StartAll()
			for _, n := range c.Nodes {
				awaitMembers(t, n, "n0", "n1", "n2")
				if info := n.Info(); info["cluster_id"] != id || !strings.Contains(info["members"], c.Nodes[2].Addr) {
					t.Errorf("%s is in cluster %s at %s", n.Name, info["cluster_id"], info["members"])
				}
			}
			load.check(c.Nodes...)
		})
	}
}

func TestMembersGoByHostNamesAndOneMayMoveWithoutTellingTheOthers(t *testing.T) {
	t.Parallel()
	byName := func(addr string) string {
		_, port, _ := net.SplitHostPort(addr)
		return net.JoinHostPort("localhost", port)
	}
	c := cluster.New(t, 2)
	founders := strings.ReplaceAll(c.InitialCluster(), "127.0.0.1", "localhost")
	for _, n := range c.Nodes {
		n.Flags = []string{
			"--initial-cluster", founders,
			"--advertise-peer-addr", byName(n.PeerAddr),
			"--advertise-addr", byName(n.Addr),
		}
	}
	c.StartAll()
	stays := c.Nodes[0]
	moves := c.Nodes[1]
	if got := statusOf(t, stays).Members[1].PeerAddr; got != byName(moves.PeerAddr) {
		t.Fatalf("n1 is known as %s", got)
	}
	stays.Do("TLOG", "INS", "k", "v", "1")
	moves.Stop()
	moves.Move()
	moves.Flags = nil
	moves.Start()
	moves.AwaitReady()
	expect(t, moves.Dial(), "TLOG GET k", "[[v 1]]")
	awaitMembers(t, stays, "n0", "n1")
	wantText(t, succeed(t, "member", "list", "--addr", byName(stays.Addr)), moves.PeerAddr, byName(stays.PeerAddr))
}

func TestReadReplicaHasNoVoteUntilItIsPromoted(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 1, "--request-timeout", "2s")
	voter := c.Nodes[0]
	replica := c.Join("--non-voter")
	expect(t, replica.Dial(), "TLOG INS k forwarded 1", "OK", "TLOG GET k", "[[forwarded 1]]")
	wantFailure(t, 1, "n1 is not a voter", "transfer-leader", "n1", "--addr", voter.Addr)
	wantFailure(t, 1, "no other voter", "transfer-leader", "--addr", voter.Addr)
	wantFailure(t, 1, "would leave no voter", "member", "remove", "n0", "--yes", "--addr", replica.Addr)

	replica.Kill()
	voter.Do("TLOG", "INS", "k", "alone", "2")
	wantFailure(t, 1, "n1", "member", "promote", "n1", "--addr", voter.Addr)
	replica.Start()
	replica.AwaitReady()
	awaitMembers(t, voter, "n0", "n1*")

	voter.Kill()
	expect(t, replica.Dial(), "TLOG SIZE k STALE", "2", "TLOG SIZE k", "-TRYAGAIN")
	voter.Start()
	replica.AwaitReady()
	succeed(t, "member", "promote", "n1", "--addr", replica.Addr)
	awaitMembers(t, voter, "n0", "n1")
	wantText(t, succeed(t, "transfer-leader", "--addr", voter.Addr), "n1")
	if leader := c.Leader(); leader != replica {
		t.Errorf("%s leads", leader.Name)
	}
}

func TestStatusExplainsALostQuorumAndNoRemovalCausesOne(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3)
	leader := c.Leader()
	followers := c.Followers()
	leader.Do("TLOG", "INS", "k", "v", "1")
	eventually(t, "a full status", func() error {
		s := statusOf(t, followers[0])
		for _, m := range s.Members {
			if !s.Available || len(s.Members) != 3 || (m.Role == "leader") != (m.Name == s.Leader) ||
				m.Lag != 0 || m.Version == "" || m.DiskBytes == 0 || m.DiskFreeBytes == 0 || m.Problem != "" {
				return fmt.Errorf("%+v", s)
			}
		}
		return nil
	})

	down := followers[0]
	up := followers[1]
	down.Kill()
	up.Do("TLOG", "INS", "k", "v", "2")
	for _, m := range statusOf(t, up).Members {
		if lost := m.Name == down.Name; m.Reachable == lost || lost && (m.Lag == 0 || m.Problem == "") {
			t.Errorf("with %s down: %+v", down.Name, m)
		}
	}
	for _, n := range []*cluster.Node{up, leader} {
		wantFailure(t, 1, "would lose the quorum", "member", "remove", n.Name, "--yes", "--addr", up.Addr)
	}
	wantFailure(t, 1, "no member has the name", "member", "remove", "nobody", "--yes", "--addr", up.Addr)
	wantFailure(t, 1, "out of reach", "transfer-leader", down.Name, "--addr", up.Addr)
	wantFailure(t, 1, down.Name+": ", "verify", "--addr", up.Addr)

	leader.Kill()
	result := wantFailure(t, 1, "no quorum: 1 of 3 voters reachable", "status", "--addr", up.Addr)
	wantText(t, result.Stderr, down.Name, leader.Name, "tidelog recover")
	wantText(t, result.Stdout, "unreachable", "refused")
}

func TestRemovedNodeStopsAndComesBackOnlyAsANewMember(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3)
	stays := c.Nodes[0]
	gone := c.Nodes[2]
	id := gone.Info()["node_id"]
	gone.Stop()
	stays.AwaitReady()
	succeed(t, "member", "remove", id, "--yes", "--addr", stays.Addr)
	stays.Do("TLOG", "INS", "k", "v", "1")

	gone.Start() // it has not heard yet
	wantExit(t, gone, 0, "removed from its cluster")
	gone.Start()
	wantExit(t, gone, 1, "tidelog rebuild")
	awaitMembers(t, stays, "n0", "n1")

	succeed(t, "rebuild", "--data-dir", gone.Dir)
	gone.Start()
	wantRejoinedWithNewID(t, c, gone, id)
	expect(t, gone.Dial(), "TLOG GET k", "[[v 1]]")
}

func TestNodeOfAnotherClusterIsRefused(t *testing.T) {
	t.Parallel()
	ours := cluster.Start(t, 1)
	theirs := cluster.Start(t, 1)
	home := ours.Nodes[0]
	member := ours.Join("--non-voter")
	stranger := theirs.Nodes[0]
	home.Do("TLOG", "INS", "ours", "v", "1")
	stranger.Do("TLOG", "INS", "theirs", "v", "1")
	stranger.Stop()
	stranger.Flags = []string{"--join", home.Addr}
	stranger.Start()
	wantExit(t, stranger, 1, "belongs to cluster", home.Info()["cluster_id"])

	// Nor is it taken for the member whose address it gets.
	member.Kill()
	stranger.Flags = nil
	stranger.PeerAddr = member.PeerAddr
	stranger.Start()
	stranger.AwaitReady()
	home.Do("TLOG", "INS", "ours", "v", "2")
	wantText(t, statusOf(t, home).Members[1].Problem, "belongs to another cluster")
	expect(t, stranger.Dial(), "TLOG KEYS", "[theirs]")
	expect(t, home.Dial(), "TLOG KEYS", "[ours]")
}

func TestJoinerWithARunningMembersNameIsRefusedAndMayTakeAnother(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 1)
	twin := c.NewNode()
	twin.Name = "n0"
	twin.Flags = []string{"--join", c.Nodes[0].Addr}
	twin.Start()
	wantExit(t, twin, 1, "choose another name")
	twin.Name = "n1"
	twin.Start()
	twin.AwaitReady()
	awaitMembers(t, twin, "n0", "n1")

	twin.Stop()
	twin.Name = "n2"
	twin.Start()
	wantExit(t, twin, 1, "belongs to the node n1")
}

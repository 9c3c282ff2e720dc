package raftnode

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Here old nodes only pass for old. integration/upgrade runs the released program.

var setRule = &fsm.Command{Op: fsm.OpSetRule, Key: "chat/"}

// newOldCluster founds a cluster whose nodes all take each other for old.
func newOldCluster(t *testing.T, tune ...func(*Config)) *cluster {
	board := newSwitchboard()
	for _, addr := range []string{"n0", "n1", "n2", "n3"} {
		board.old.Store(addr, true)
	}
	return newClusterOn(board, t, 3, tune...)
}

// upgrade lets some nodes report their true version, and has every node hear of it.
func (c *cluster) upgrade(addrs ...string) {
	for _, addr := range addrs {
		c.old.Delete(addr)
	}
	time.Sleep(membership.PollInterval) // for reports on their way, which would overwrite newer ones
	for _, n := range c.nodes {
		if n != nil {
			n.Members(c.t.Context())
		}
	}
}

// wantHeldBack requires a node to refuse a rule for just that reason.
func wantHeldBack(t *testing.T, n *Node, reason string) {
	t.Helper()
	_, refusal := n.Write(setRule)
	wantCode(t, "a rule", refusal, fsm.Upgrade)
	if !strings.HasSuffix(refusal.Message, ": "+reason) {
		t.Errorf("%s says %q, want %q", n.config.Name, refusal.Message, reason)
	}
}

func TestANewClusterIsAtTheLatestVersionBeforeItServes(t *testing.T) {
	t.Parallel()
	for _, size := range []int{1, 3} {
		c := newCluster(t, size)
		for _, n := range c.nodes {
			if got := n.Status().ClusterVersion; got != fsm.LatestVersion() {
				t.Errorf("%s of %d has served a read at version %d", n.config.Name, size, got)
			}
		}
		if got := versionAfterFirstCommand(t, c.nodes[0]); got != fsm.LatestVersion() {
			t.Errorf("the first command in a cluster of %d leaves it at version %d", size, got)
		}
	}
}

func versionAfterFirstCommand(t *testing.T, n *Node) fsm.Version {
	entry := raft.Log{Type: raft.LogNoop}
	for entry.Type != raft.LogCommand {
		must(t, n.data.Logs.GetLog(entry.Index+1, &entry))
	}
	store, err := storage.Open("store", storage.Config{FS: vfs.NewMem()})
	must(t, err)
	defer store.Close()
	machine := fsm.New(store)
	_, err = machine.Apply(entry.Data)
	must(t, err)
	return machine.Version()
}

func TestTheVersionRisesWithTheLastMemberAlsoIfThatHasNoVote(t *testing.T) {
	t.Parallel()
	c := newOldCluster(t, unhurried)
	c.join(func(config *Config) { config.NonVoter = true })
	c.converge()
	c.upgrade("n0", "n1")
	wantHeldBack(t, c.nodes[1], "n2 supports only 1, n3 supports only 1")
	c.upgrade("n2")
	wantHeldBack(t, c.nodes[0], "n3 supports only 1")
	c.write(c.nodes[1], insert(1, 0))
	c.upgrade("n3")
	if _, refusal := c.nodes[1].Write(setRule); refusal != nil {
		t.Fatalf("after the last upgrade, a rule gave %v", refusal)
	}
	c.converge(1)
}

func TestAMemberThatHasNotBeenHeardFromHoldsTheVersionBackUntilItIsRemoved(t *testing.T) {
	t.Parallel()
	c := newOldCluster(t, func(config *Config) { config.RequestTimeout = 3 * time.Second })
	absent := c.nodes[2]
	c.kill(absent)
	c.nodes = c.nodes[:2]
	leader := c.restart(0)
	c.elect(leader)
	c.upgrade("n0", "n1")
	wantHeldBack(t, leader, "n2 has not been heard from")
	if refusal := leader.Remove(t.Context(), "n2"); refusal != nil {
		t.Fatal(refusal)
	}
	c.write(leader, setRule)
}

func TestAFollowerNamesAMemberThatOnlyTheLeaderHasNotHeardFrom(t *testing.T) {
	t.Parallel()
	c := newOldCluster(t, unhurried)
	follower := c.nodes[1]
	c.upgrade("n2")
	c.kill(c.nodes[2])
	c.nodes = c.nodes[:2]
	c.elect(c.restart(0))
	c.upgrade("n0", "n1")
	wantHeldBack(t, follower, "n2 has not been heard from")
}

// As after its disk was rolled back to before its upgrade.
func TestAMemberThatReportsAnEarlierBuildAgainHoldsTheVersionBack(t *testing.T) {
	t.Parallel()
	c := newOldCluster(t, unhurried)
	leader := c.nodes[0]
	c.upgrade("n0", "n1")
	c.old.Store("n1", true)
	eventually(t, "the leader has heard", func() bool {
		peer, _ := leader.members.Peer(c.nodes[1].members.ID())
		return peer.MaxVersion == 1
	})
	wantHeldBack(t, leader, "n1 supports only 1, n2 supports only 1")
}

func TestAFormerMemberOfAnEarlierBuildMayOnlyPoll(t *testing.T) {
	t.Parallel()
	n := newCluster(t, 1).nodes[0]
	hello := peersOf(n).hello(n.members.Self())
	hello.MaxFormat = 1
	must(t, handlerOf(n).Admit(hello))
	for request, allowed := range map[string]bool{string(rune(rpc.Poll)) + "{}": true, string(rune(rpc.Term)): false} {
		if _, err := rpc.DecodeAnswer(handlerOf(n).Answer(t.Context(), hello, []byte(request))); (err == nil) != allowed {
			t.Errorf("the call %q gave %v", request, err)
		}
	}
	hello.Cluster = ""
	if handlerOf(n).Admit(hello) == nil {
		t.Error("a newcomer of that build was admitted")
	}
}

func TestNoOldNodeJoinsBehindARiseThatIsInDoubt(t *testing.T) {
	t.Parallel()
	c := newOldCluster(t)
	leader := c.nodes[0]
	c.block(func(r route) bool { return r.stream != "" })
	index := leader.link.Raft.LastIndex() + 1
	c.upgrade("n0", "n1", "n2")
	eventually(t, "the rise is in the log", func() bool { return leader.link.Raft.LastIndex() >= index })
	newcomer := c.join()
	eventually(t, "the newcomer knows the cluster", func() bool { return newcomer.members.Cluster() != "" })
	join := membership.Change{Action: membership.Join, Newcomer: newcomer.members.Self()}
	eventually(t, "the leader refuses it for its version", func() bool {
		_, refusal := leader.changer.Request(context.Background(), join)
		if lists(leader.link.Raft.Servers(), newcomer) {
			t.Fatal("it is a member")
		}
		return refusal.Code == fsm.Upgrade
	})
}

func TestTheVersionWaitsForAnOpenChangeOfTheMembership(t *testing.T) {
	t.Parallel()
	c := newOldCluster(t)
	leader := c.nodes[0]
	disk := c.hangDisk(leader)
	index := leader.link.Raft.LastIndex() + 1
	newcomer := c.join()
	eventually(t, "the join of an old node waits for the disk", func() bool {
		_, last := leader.data.Logs.Bounds()
		return last == index
	})
	c.upgrade("n0", "n1", "n2")
	time.Sleep(2 * leader.config.RequestTimeout) // so the join times out, and the leader looks again
	disk.open()
	eventually(t, "it votes", func() bool { return votes(leader, newcomer) })
	c.write(leader, insert(1, 0))
	if version := leader.Status().ClusterVersion; version != 1 {
		t.Errorf("the cluster is at version %d, with an old member", version)
	}
}

func TestAnOldMemberGetsNoSnapshotUntilItIsUpgraded(t *testing.T) {
	t.Parallel()
	c := newOldCluster(t, unhurried)
	leader := c.nodes[0]
	behind := c.leaveBehind()
	c.block(nil)
	for _, n := range c.nodes[:2] {
		eventually(t, n.config.Name+" names the member", func() bool { return n.Members(t.Context())[2].Condition == NeedsUpgrade })
	}
	c.write(leader, insert(2, 0), insert(2, 0))
	c.forget(leader) // no log is held for it
	wantCode(t, "the removal of a voter that the quorum needs", leader.Remove(t.Context(), "n1"), fsm.Generic)
	c.wantInstalls(behind, 0)

	c.upgrade("n2")
	c.converge(1, 2)
	c.wantInstalls(behind, 1)
	if m := leader.Members(t.Context())[2]; m.Condition != Healthy {
		t.Errorf("after its upgrade, the member is %s", m.Condition)
	}
}

func TestAStartKeepsEarlierBuildsOutOfTheDirectory(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	n := c.nodes[0]
	c.kill(n)
	path := n.config.dataDir().Path(datadir.IdentityName)
	file, err := os.ReadFile(path)
	must(t, err)
	body := file[codec.HeaderBytes : len(file)-codec.ChecksumBytes]
	must(t, os.WriteFile(path, codec.Format{Magic: "TLID", Version: 1}.Wrap(body), 0o600))
	c.start(0)
	file, err = os.ReadFile(path)
	must(t, err)
	if _, err := codec.Unwrap(file, "TLID"); !errors.Is(err, codec.ErrVersion) {
		t.Errorf("a build of version 1 reads the identity, with %v", err)
	}
	c.converge()
}

func TestQuorumSaysWhetherAReadWouldBeAnswered(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, timedElections)
	wantQuorum := func(n *Node, want bool) {
		t.Helper()
		eventually(t, "the status and a read agree", func() bool { return n.Status().Quorum == want && (barrier(n) == nil) == want })
	}
	for _, n := range c.nodes {
		wantQuorum(n, true)
	}
	cutOff := c.leader()
	c.block(apart(cutOff))
	wantQuorum(cutOff, false)
	c.block(nil)
	wantQuorum(cutOff, true)
}

func TestAFollowerThatCannotApplyHasNoQuorum(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	follower := c.nodes[2]
	eventually(t, "it has a quorum", func() bool { return follower.Status().Quorum })
	hung := c.hangReplica(follower)
	c.write(c.nodes[0], insert(1, 0))
	eventually(t, "it says that it has none", func() bool { return !follower.Status().Quorum })
	hung.open()
	eventually(t, "it has one again", func() bool { return follower.Status().Quorum })
}

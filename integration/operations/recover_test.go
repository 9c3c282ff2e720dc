package operations

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestRecoverRevivesTheLastSurvivor(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3)
	survivor := c.Nodes[0]
	lost := c.Nodes[1:]
	load := startLoad(t, c)
	survivor.Do("NODE", "SNAPSHOT") // the rest is in the log alone
	writer := ask(t, survivor.Dial(), "ONCE NEW")
	load.finish(survivor)
	before := survivor.Info()
	for _, n := range lost {
		n.Kill()
	}
	wantFailure(t, 1, "in use", "recover", "--data-dir", survivor.Dir, "--yes")
	survivor.Kill()
	wantFailure(t, 1, "holds no member", "recover", "--data-dir", t.TempDir(), "--yes")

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

// logEnd returns the term and the index by which the runbook ranks survivors.
func logEnd(t *testing.T, n *cluster.Node) []uint64 {
	t.Helper()
	_, line, _ := strings.Cut(succeed(t, "recover", "--data-dir", n.Dir, "--dry-run"), "Its log ends in")
	var term, index uint64
	_, err := fmt.Sscanf(line, " term %d, at index %d.", &term, &index)
	must(t, err)
	return []uint64{term, index}
}

func TestADeposedLeaderRanksBelowTheSurvivorThatHasMoreCommitted(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, "--request-timeout", "2s")
	deposed := c.Leader()
	others := c.Followers()
	var writes []byte
	for i := range 50 {
		writes = cluster.Encode(writes, "TLOG", "INS", "k", "uncommitted", strconv.Itoa(i))
	}
	conn := deposed.Dial()
	for _, n := range others {
		n.Kill()
	}
	must(t, conn.Send(writes))
	_, err := conn.Receive() // an error reply, once it has logged what it could
	must(t, err)
	deposed.Kill()

	for _, n := range others {
		n.Start()
	}
	others[0].AwaitReady()
	c.Leader().Do("TLOG", "INS", "k", "acknowledged", "1")
	expect(t, others[0].Dial(), "TLOG GET k", "[[acknowledged 1]]")
	for _, n := range others {
		n.Kill()
	}
	stale := logEnd(t, deposed)
	fresh := logEnd(t, others[0])
	if slices.Compare(stale, fresh) >= 0 {
		t.Fatalf("the deposed leader's log ends at %v, and the other's at %v", stale, fresh)
	}
	succeed(t, "recover", "--data-dir", others[0].Dir, "--yes")
	others[0].Start()
	others[0].AwaitReady()
	expect(t, others[0].Dial(), "TLOG GET k", "[[acknowledged 1]]")
}

func TestRecoverRefusesADamagedSnapshotAndLeavesTheStore(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1).Nodes[0]
	fill(t, n, 0, 500)
	n.Do("NODE", "SNAPSHOT")
	n.Kill()
	segment := largest(t, n, "store/*.seg")
	before, err := os.ReadFile(segment)
	must(t, err)

	damaged := largest(t, n, "snapshots/*/*.seg")
	must(t, os.Remove(damaged)) // to part it from the store's hard link
	must(t, os.WriteFile(damaged, before, 0o600))
	corruptFile(t, damaged, flipBit, "")
	for _, flag := range []string{"--dry-run", "--yes"} {
		wantFailure(t, 1, filepath.Base(damaged), "recover", "--data-dir", n.Dir, flag)
	}
	if after, err := os.ReadFile(segment); err != nil || !bytes.Equal(before, after) {
		t.Fatalf("the store's sound copy has changed: %v", err)
	}
	if left, _ := filepath.Glob(filepath.Join(n.Dir, "recovering")); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestRecoverNeedsNoIdentity(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1).Nodes[0]
	fill(t, n, 0, 10)
	n.Kill()
	must(t, os.Remove(filepath.Join(n.Dir, "IDENTITY")))
	wantText(t, succeed(t, "recover", "--data-dir", n.Dir, "--yes"), "up to t = 1,")
	n.Start()
	n.AwaitReady()
	wantFilled(t, n, 10)
}

func TestRecoverUndoesARebuild(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3)
	n := c.Nodes[0]
	fill(t, n, 0, 500)
	n.Do("NODE", "SNAPSHOT")
	fill(t, n, 500, 510)
	wantFilled(t, n, 510)
	for _, member := range c.Nodes {
		member.Kill()
	}
	succeed(t, "rebuild", "--data-dir", n.Dir)
	n.Dir = largest(t, n, "set-aside-*")
	succeed(t, "recover", "--data-dir", n.Dir, "--yes")
	n.Start()
	n.AwaitReady()
	wantFilled(t, n, 510)
}

package operations

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// eager has a scrub find damage soon, and never runs out of heals.
var eager = []string{"--scrub-interval", "200ms", "--scrub-rate", "1GiB", "--max-heals", "100"}

// plainWrites is a writer on each of some nodes, which never retries and must see no error.
type plainWrites struct {
	t     *testing.T
	key   string
	stop  func()
	mu    sync.Mutex
	acked int
}

func startPlainWrites(t *testing.T, nodes ...*cluster.Node) *plainWrites {
	var writers sync.WaitGroup
	done := make(chan struct{})
	w := &plainWrites{t: t, key: fmt.Sprint("plain/", time.Now().UnixNano()), stop: sync.OnceFunc(func() {
		close(done)
		writers.Wait()
	})}
	t.Cleanup(w.stop)
	for _, n := range nodes {
		conn := n.Dial()
		writers.Go(func() {
			for i := 0; ; i++ {
				if _, err := conn.Try("TLOG", "INS", w.key, n.Name, strconv.Itoa(i)); err != nil {
					t.Errorf("a write to %s gave %v", n.Name, err)
					return
				}
				w.mu.Lock()
				w.acked++
				w.mu.Unlock()
				select {
				case <-done:
					return
				case <-time.After(5 * time.Millisecond):
				}
			}
		})
	}
	return w
}

func (w *plainWrites) finish(nodes ...*cluster.Node) {
	w.t.Helper()
	w.stop()
	for _, n := range nodes {
		expect(w.t, n.Dial(), "TLOG SIZE "+w.key, strconv.Itoa(w.acked))
	}
}

func heals(n *cluster.Node) int { return strings.Count(n.Log(), "msg=healed") }

func others(c *cluster.Cluster, n *cluster.Node) []*cluster.Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(other *cluster.Node) bool { return other == n })
}

// awaitHealed waits for three sound voters. With reading, it keeps checking what the victim answers.
func awaitHealed(t *testing.T, c *cluster.Cluster, victim *cluster.Node, before, count int, reading bool) {
	t.Helper()
	eventually(t, victim.Name+" to heal", func() error {
		if !victim.Running() {
			t.Fatalf("%s has exited", victim.Name)
		}
		if reading {
			_ = checkFilled(t, victim, count) // it may refuse, but never be wrong
		}
		if heals(victim) == before {
			return errors.New("it has not")
		}
		return nil
	})
	for _, n := range c.Nodes {
		awaitMembers(t, n, "n0", "n1", "n2")
	}
	victim.AwaitReady()
	wantFilled(t, victim, count)
}

var snapshotFiles = []string{"snapshots/*/*.seg", "snapshots/*/*.hist", "snapshots/*/*.logs", "snapshots/*/MANIFEST", "snapshots/*/SNAPSHOT"}

func TestFlippedBitAtRestHeals(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, eager...)
	count := 0
	for _, pattern := range append(snapshotFiles, "raft.db", "raft.db.journal", "IDENTITY", "IDENTITY.copy") {
		victim := c.Followers()[0]
		fill(t, victim, count, count+200)
		victim.Do("NODE", "SNAPSHOT")
		count = fillLog(t, victim, count+200, pattern)
		id := victim.Info()["node_id"]
		before := heals(victim)
		writes := startPlainWrites(t, others(c, victim)...)
		victim.Kill()
		path := largest(t, victim, pattern)
		corruptFile(t, path, flipBit, filler(count-5))
		victim.Start()
		awaitHealed(t, c, victim, before, count, true)
		writes.finish(c.Nodes...)
		wantText(t, victim.Log(), filepath.Base(path))
		if newID := victim.Info()["node_id"] != id; newID != strings.HasPrefix(pattern, "raft.db") {
			t.Errorf("after damage to %s, it has a new id: %t", pattern, newID)
		}
		c.Leader().Do("TLOG", "DROP", "next")
	}
	verify(t, c.Nodes[0])
}

func TestFlippedBitInARunningLeaderHeals(t *testing.T) {
	for name, scrubs := range map[string]bool{"found by the scrub": true, "found by a read": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			patterns := append(snapshotFiles, "store/*.seg", "raft.db", "raft.db.journal", "IDENTITY")
			flags := eager
			if !scrubs {
				patterns = []string{"snapshots/*/*.seg", "snapshots/*/*.hist"}
				flags = []string{"--no-scrub", "--cache-size", "1"}
			}
			c := cluster.Start(t, 3, flags...)
			count := 0
			for _, pattern := range patterns {
				victim := c.Leader()
				fill(t, victim, count, count+200)
				victim.Do("TLOG", "DROP", "next")
				victim.Do("NODE", "COMPACT")
				if pattern != "store/*.seg" { // which the snapshot is not to share
					victim.Do("NODE", "SNAPSHOT")
				}
				count = fillLog(t, victim, count+200, pattern)
				before := heals(victim)
				writers := others(c, victim)
				if pattern == "raft.db.journal" { // more writes would drain it from memory, and so mend it unseen
					writers = nil
				}
				writes := startPlainWrites(t, writers...)
				corruptFile(t, largest(t, victim, pattern), flipBit, filler(count-5))
				awaitHealed(t, c, victim, before, count, !scrubs)
				writes.finish(c.Nodes...)
			}
			verify(t, c.Nodes[0])
		})
	}
}

// fileHashes describes what a node could not make anew, wherever in its directory that is.
func fileHashes(t *testing.T, n *cluster.Node) map[string]bool {
	t.Helper()
	contents := map[string]bool{}
	for _, pattern := range []string{"raft.db", "snapshots/*/*"} {
		paths, _ := filepath.Glob(filepath.Join(n.Dir, pattern))
		for _, path := range paths {
			data, err := os.ReadFile(path)
			must(t, err)
			contents[fmt.Sprintf("%s %x", path, sha256.Sum256(data))] = true
		}
	}
	return contents
}

func TestDamagedLogsOnTwoOfThreeAreLeftAloneAndExplained(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, eager...)
	sound := c.Nodes[0]
	fill(t, sound, 0, 100)
	count := fillLog(t, sound, 100, "raft.db.journal")
	before := map[*cluster.Node]map[string]bool{}
	for _, n := range c.Nodes[1:] {
		wantFilled(t, n, count)
	}
	for _, n := range c.Nodes[1:] {
		n.Kill()
		corruptFile(t, largest(t, n, "raft.db.journal"), flipBit, filler(count-5))
		before[n] = fileHashes(t, n)
	}
	for _, n := range c.Nodes[1:] {
		n.Start()
	}
	for _, n := range c.Nodes[1:] {
		awaitLog(t, n, "run 'tidelog recover' on a sound one", 1)
		wantProbes(t, n, http.StatusOK, http.StatusServiceUnavailable)
	}
	result := wantFailure(t, 1, "Healing: n1, n2", "status", "--addr", sound.Addr)
	wantText(t, result.Stdout+result.Stderr, "its Raft log is damaged", "tidelog recover")
	for _, n := range c.Nodes {
		n.Stop()
	}
	for n, hashes := range before {
		if after := fileHashes(t, n); !maps.Equal(after, hashes) {
			t.Errorf("%s had %v, and has %v", n.Name, hashes, after)
		}
		succeed(t, "rebuild", "--data-dir", n.Dir)
	}
	succeed(t, "recover", "--data-dir", sound.Dir, "--yes")
	c.StartAll()
	awaitMembers(t, sound, "n0", "n1", "n2")
	wantFilled(t, c.Nodes[2], count)
}

func TestDamagedSnapshotsOnTwoOfThreeHealFromTheThird(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, eager...)
	fill(t, c.Nodes[0], 0, 500)
	for _, n := range c.Nodes {
		n.Do("NODE", "SNAPSHOT")
	}
	for _, n := range c.Nodes[1:] {
		n.Kill()
		corruptFile(t, largest(t, n, "snapshots/*/MANIFEST"), flipBit, "")
	}
	c.StartAll()
	for _, n := range c.Nodes[1:] {
		awaitHealed(t, c, n, 0, 500, true)
		largest(t, n, "set-aside-*/snapshots/*/*.seg")
	}
	verify(t, c.Nodes[0])
}

func TestDamageToTheOnlyCopyDestroysNothing(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1, append(eager, "--cache-size", "1")...).Nodes[0]
	fill(t, n, 0, 500)
	n.Do("NODE", "SNAPSHOT")

	// What it has in memory, it writes anew.
	count := fillLog(t, n, 500, "raft.db.journal")
	corruptFile(t, largest(t, n, "raft.db.journal"), flipBit, filler(count-5))
	awaitLog(t, n, "msg=healed", 1)
	n.Kill()
	n.Start()
	n.AwaitReady()
	wantFilled(t, n, count)

	// For the rest, it serves what is sound until a read meets the damage.
	path := largest(t, n, "snapshots/*/*.seg")
	corruptFile(t, path, flipBit, "")
	awaitLog(t, n, "restore a backup", 1)
	wantText(t, succeed(t, "status", "--addr", n.Addr), "damaged: ", filepath.Base(path), "See to the disk of n0")
	expect(t, n.Dial(), "TLOG SIZE filled", strconv.Itoa(count))
	before := fileHashes(t, n)
	if checkFilled(t, n, count) == nil {
		t.Error("the damage was not met")
	}
	wantExit(t, n, 1, "only copy", "restore a backup")
	if after := fileHashes(t, n); !maps.Equal(after, before) {
		t.Errorf("it had %v, and has %v", before, after)
	}
}

func TestNodeThatHealsTooOftenWaitsForAnOperator(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, "--scrub-interval", "200ms", "--max-heals", "1")
	victim := c.Followers()[0]
	leader := c.Leader()
	fill(t, victim, 0, 500)
	victim.Do("NODE", "SNAPSHOT")
	corruptFile(t, largest(t, victim, "snapshots/*/*.seg"), flipBit, "")
	awaitHealed(t, c, victim, 0, 500, false)
	awaitSample(t, victim, "tidelog_heals_total", 1)
	awaitSample(t, victim, "tidelog_set_aside_directories", 1)
	aside := filepath.Dir(largest(t, victim, "set-aside-*/IDENTITY"))
	wantText(t, succeed(t, "status", "--addr", leader.Addr), "Files last scrubbed: ", victim.Name+" has healed 1 time", aside)
	wantText(t, succeed(t, "compact", "--addr", leader.Addr), "deleted values too", aside)
	must(t, os.RemoveAll(aside))
	awaitSample(t, victim, "tidelog_set_aside_directories", 0)

	victim.Kill()
	corruptFile(t, largest(t, victim, "snapshots/*/MANIFEST"), flipBit, "")
	victim.Start()
	wantExit(t, victim, 1, "within a day", "tidelog rebuild")
	succeed(t, "rebuild", "--data-dir", victim.Dir)
	victim.Start()
	awaitMembers(t, leader, "n0", "n1", "n2")
}

func TestDamagedNodeThatAnOperatorHasRemovedStaysOut(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3)
	victim := c.Followers()[0]
	leader := c.Leader()
	victim.Kill()
	leader.Do("ADMIN", "REMOVE", victim.Name)
	must(t, os.Remove(filepath.Join(victim.Dir, "raft.db.journal")))
	victim.Start()
	wantExit(t, victim, 1, "removed from its cluster")
	if members := len(statusOf(t, leader).Members); members != 2 {
		t.Errorf("there are %d members", members)
	}
}

func TestDamageThatAJoinerBringsToLightDoesNotStopTheOnlyCopy(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 1, "--no-scrub")
	n := c.Nodes[0]
	fill(t, n, 0, 500)
	n.Do("NODE", "SNAPSHOT")
	corruptFile(t, largest(t, n, "snapshots/*/MANIFEST"), flipBit, "")
	first := c.Join("--non-voter")
	wantFilled(t, first, 500)
	wantText(t, n.Log(), "replaced a damaged file")
	first.Kill()

	n.Do("NODE", "SNAPSHOT")
	corruptFile(t, largest(t, n, "snapshots/*/*.seg"), flipBit, "")
	second := c.NewNode()
	second.Flags = append(second.Flags, "--join", n.Addr)
	second.Start()
	awaitLog(t, n, "no other member has a sound copy", 1)
	expect(t, n.Dial(), "TLOG INS k v 1", "OK")
}

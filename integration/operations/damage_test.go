package operations

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/transport/resp"
)

// filler does not compress, so it can be found in the Raft log.
func filler(i int) string {
	sum := sha256.Sum256([]byte(strconv.Itoa(i)))
	return string(sum[:])
}

func fill(t *testing.T, n *cluster.Node, from, to int) {
	t.Helper()
	args := []string{"TLOG", "ADD", "filled", "ENTRIES"}
	for i := from; i < to; i++ {
		args = append(args, filler(i), strconv.Itoa(i))
	}
	n.Do(args...)
}

// checkFilled compares the entries, and the history that made them, with what fill
// wrote. It returns an error if the node refuses to answer.
func checkFilled(t *testing.T, n *cluster.Node, count int) error {
	t.Helper()
	compare := func(what string, values []resp.Reply) {
		t.Helper()
		for i, value := range values {
			if value.Text != filler(i) {
				t.Fatalf("%s gave a wrong value at %d of its %s", n.Name, i, what)
			}
		}
		if len(values) != count {
			t.Fatalf("%s gave %d values from its %s, want %d", n.Name, len(values), what, count)
		}
	}
	var values []resp.Reply
	entries, entriesErr := n.Try("TLOG", "RANGE", "filled", "-", "+")
	if entriesErr == nil {
		for _, entry := range entries.Elements {
			values = append(values, entry.Elements[0])
		}
		compare("entries", values)
	}
	history, historyErr := n.Try("TX", "RANGE", "-", "+", "KEY", "filled")
	values = nil
	if historyErr == nil {
		for _, tx := range history.Elements {
			for _, change := range tx.Elements[2].Elements {
				if change.Elements[0].Text == "ins" {
					values = append(values, change.Elements[2])
				}
			}
		}
		compare("history", values)
	}
	return errors.Join(entriesErr, historyErr)
}

func wantFilled(t *testing.T, n *cluster.Node, count int) {
	t.Helper()
	must(t, checkFilled(t, n, count))
}

// largest returns the largest of a node's files that match a pattern.
func largest(t *testing.T, n *cluster.Node, pattern string) (path string) {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(n.Dir, pattern))
	var size int64
	for _, candidate := range paths {
		if info, err := os.Stat(candidate); err == nil && info.Size() >= size {
			path = candidate
			size = info.Size()
		}
	}
	if path == "" {
		t.Fatalf("%s has no %s", n.Name, pattern)
	}
	return path
}

// A corruption changes a file in place, given the offsets of some bytes in use.
type corruption func(file *os.File, data []byte, live []int) error

func flipBit(file *os.File, data []byte, live []int) (err error) {
	for _, at := range live {
		_, writeErr := file.WriteAt([]byte{data[at] ^ 0x10}, int64(at))
		err = errors.Join(err, writeErr)
	}
	return err
}

func cutEnd(file *os.File, _ []byte, live []int) error { return file.Truncate(int64(live[0])) }

// corruptFile damages the middle of a file. The Raft log and its journal have unused
// parts, and old copies of those in use, so there it damages each copy of a value that was logged.
func corruptFile(t *testing.T, path string, how corruption, logged string) {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	live := []int{len(data) / 2}
	if strings.HasPrefix(filepath.Base(path), "raft.db") {
		live = nil
		for at := 0; bytes.Contains(data[at:], []byte(logged)); at++ {
			at += bytes.Index(data[at:], []byte(logged))
			live = append(live, at)
		}
	}
	if len(live) == 0 {
		t.Fatalf("%s does not hold the value", path)
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	must(t, errors.Join(how(file, data, live), file.Close()))
}

// fillLog puts ten more entries into the Raft log, and returns the new count. Another write
// follows them, since damage to the journal's last batch can pass for a write that was cut
// short. For the log's own file that write is too large for the journal, and takes them along.
func fillLog(t *testing.T, n *cluster.Node, count int, file string) int {
	t.Helper()
	fill(t, n, count, count+10)
	value := make([]byte, 1)
	if file == "raft.db" {
		value = make([]byte, mebibyte/2)
	}
	next := []string{"TLOG", "ADD", "next", "ENTRIES"}
	for i := range 10 {
		_, _ = rand.Read(value) // never fails
		next = append(next, string(value), strconv.Itoa(i))
	}
	n.Do(next...)
	n.Do("TX", "NOW")
	return count + 10
}

// unaided leaves damage to the operator.
var unaided = []string{"--no-heal", "--no-scrub"}

func TestWithoutHealingDamageIsNamedContainedAndMendedByRebuild(t *testing.T) {
	t.Parallel()
	for name, how := range map[string]corruption{"flipped bit": flipBit, "end cut off": cutEnd} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := cluster.Start(t, 3, unaided...)
			count := 0
			for i, pattern := range []string{
				"snapshots/*/*.seg", "snapshots/*/*.hist", "snapshots/*/*.logs",
				"snapshots/*/MANIFEST", "snapshots/*/SNAPSHOT", "raft.db", "raft.db.journal",
			} {
				victim := c.Nodes[i%3]
				fill(t, victim, count, count+500)
				victim.Do("NODE", "SNAPSHOT")
				count = fillLog(t, victim, count+500, pattern)
				wantFilled(t, victim, count)
				id := victim.Info()["node_id"]
				logged := len(victim.Log())
				victim.Kill()
				path := largest(t, victim, pattern)
				corruptFile(t, path, how, filler(count-5))

				victim.Start()
				eventually(t, "the damage to "+pattern+" to stop the node", func() error {
					if !victim.Running() {
						return nil
					}
					return errors.Join(errors.New("it runs"), checkFilled(t, victim, count))
				})
				wantExit(t, victim, 1)
				wantText(t, victim.Log()[logged:], filepath.Base(path), "tidelog rebuild --data-dir")
				for _, n := range c.Running() {
					n.AwaitReady()
					wantFilled(t, n, count)
				}

				succeed(t, "rebuild", "--data-dir", victim.Dir)
				victim.Start()
				wantRejoinedWithNewID(t, c, victim, id)
				wantFilled(t, victim, count)
			}
			verify(t, c.Nodes[0])
		})
	}
}

func TestVerifyNamesDamageThatNoReadHasMet(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 1, unaided...)
	asked := c.Nodes[0]
	victim := c.Join("--non-voter")
	count := 0
	for _, file := range []struct {
		pattern string
		inUse   bool
	}{
		{"snapshots/*/*.seg", true}, {"snapshots/*/*.hist", true}, {"snapshots/*/*.logs", true},
		{"raft.db", true}, {"raft.db.journal", true},
		{"snapshots/*/MANIFEST", false}, {"snapshots/*/SNAPSHOT", false}, {"IDENTITY", false},
	} {
		fill(t, victim, count, count+500)
		victim.Do("NODE", "SNAPSHOT")
		count = fillLog(t, victim, count+500, file.pattern)
		verify(t, asked)
		path := largest(t, victim, file.pattern)
		logged := len(victim.Log())
		corruptFile(t, path, flipBit, filler(count-5))
		result := wantFailure(t, 1, filepath.Base(path), "verify", "--addr", asked.Addr)
		if !strings.Contains(result.Stderr, "n1: ") || strings.Contains(result.Stderr, "n0: ") {
			t.Fatalf("verify blames the wrong member:\n%s", result.Stderr)
		}
		if file.inUse {
			wantExit(t, victim, 1)
			succeed(t, "rebuild", "--data-dir", victim.Dir)
		} else {
			wantText(t, result.Stderr, "has written it anew")
			verify(t, asked)
			victim.Kill()
		}
		wantText(t, victim.Log()[logged:], filepath.Base(path))
		victim.Start()
		victim.AwaitReady()
		wantFilled(t, victim, count)
	}
}

func TestLeaderPassesNoDamageToAJoinerOrABackup(t *testing.T) {
	t.Parallel()
	damaged := func(t *testing.T, size int) (c *cluster.Cluster, leader *cluster.Node, file string) {
		c = cluster.Start(t, size, unaided...)
		leader = c.Leader()
		fill(t, leader, 0, 500)
		leader.Do("NODE", "SNAPSHOT")
		path := largest(t, leader, "snapshots/*/*.seg")
		corruptFile(t, path, flipBit, "")
		return c, leader, filepath.Base(path)
	}
	t.Run("joiner", func(t *testing.T) {
		c, leader, file := damaged(t, 3)
		wantFilled(t, c.Join("--non-voter"), 500)
		if strings.Contains(leader.Log(), `"sending a snapshot" to=n3`) { // unless an election came first
			wantExit(t, leader, 1, file)
		}
	})
	t.Run("backup", func(t *testing.T) {
		_, leader, file := damaged(t, 1)
		dir := t.TempDir()
		wantFailure(t, 1, "no backup was made", "backup", filepath.Join(dir, "backup"), "--addr", leader.Addr, "--timeout", "2s")
		wantExit(t, leader, 1, file)
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("left behind: %v", left)
		}
	})
}

func TestSoleNodeIsNotRebuiltButOutlivesADamagedIdentity(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1).Nodes[0]
	fill(t, n, 0, 10)
	wantFailure(t, 1, "in use", "rebuild", "--data-dir", n.Dir)
	n.Kill()
	wantFailure(t, 1, "knows no other member", "rebuild", "--data-dir", n.Dir)
	wantFailure(t, 1, "holds no node", "rebuild", "--data-dir", t.TempDir())
	corruptFile(t, filepath.Join(n.Dir, "IDENTITY"), flipBit, "")
	n.Start()
	n.AwaitReady()
	n.Kill()
	for _, name := range []string{"IDENTITY", "IDENTITY.copy"} {
		corruptFile(t, filepath.Join(n.Dir, name), flipBit, "")
	}
	n.Start()
	wantExit(t, n, 1, "IDENTITY")
	wantText(t, succeed(t, "recover", "--data-dir", n.Dir, "--yes"), "up to t = 1,")
	n.Start()
	n.AwaitReady()
	wantFilled(t, n, 10)
}

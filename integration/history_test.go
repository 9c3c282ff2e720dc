package integration

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/transport/resp"
)

// replayed is a log as its history tells it.
type replayed struct {
	cutoff  int64
	entries []resp.Reply // the changes that inserted them
}

func replay(t *testing.T, history resp.Reply) map[string]*replayed {
	logs := map[string]*replayed{}
	for i, tx := range history.Elements {
		if tx.Elements[0].Int != int64(i+1) {
			t.Fatalf("transaction %d is at place %d", tx.Elements[0].Int, i+1)
		}
		for _, change := range tx.Elements[2].Elements {
			f := change.Elements
			log := logs[f[1].Text]
			remove := func(from, to int64) {
				log.entries = slices.DeleteFunc(log.entries, func(e resp.Reply) bool {
					return e.Elements[3].Int >= from && e.Elements[3].Int < to
				})
			}
			switch f[0].Text {
			case "create":
				logs[f[1].Text] = &replayed{}
			case "drop":
				delete(logs, f[1].Text)
			case "ins":
				log.entries = append(log.entries, change)
			case "cutoff":
				log.cutoff = f[2].Int
				remove(0, log.cutoff)
			case "delrange":
				to := f[3].Int
				if f[3].Text == "+" {
					to = math.MaxInt64
				}
				remove(f[2].Int, to)
			}
		}
	}
	return logs
}

func (r *replayed) String() string {
	slices.SortFunc(r.entries, func(a, b resp.Reply) int {
		return cmp.Or(cmp.Compare(a.Elements[3].Int, b.Elements[3].Int), cmp.Compare(a.Elements[2].Text, b.Elements[2].Text))
	})
	shown := []string{}
	for _, e := range r.entries {
		shown = append(shown, fmt.Sprintf("[%s %d]", e.Elements[2].Text, e.Elements[3].Int))
	}
	return fmt.Sprint(shown)
}

func TestHistoryReplaysToTheState(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, append(small, "--history-file-size", "16KiB")...)
	random := seeded(t)
	work := func(node *cluster.Node) {
		var commands [][]string
		for i := range 2000 {
			key := "k" + itoa(random.IntN(8))
			ts := itoa(i/4 + random.IntN(300))
			command := []string{"TLOG", "INS", key, "v" + itoa(random.IntN(3)), ts}
			rare := [][]string{
				{"TLOG", "DELRANGE", key, ts, "+"},
				{"TLOG", "DELRANGE", key, "-", itoa(i / 4)},
				{"TLOG", "TRIM", key, "30"},
				{"TLOG", "ALTER", key, "MAXLEN", "40"},
				{"TLOG", "DROP", key},
				{"TLOG", "TRIMAT", key, itoa(i / 4)},
			}
			if random.IntN(25) == 0 {
				command = rare[random.IntN(len(rare))]
			}
			commands = append(commands, command)
			if i%100 == 0 {
				commands = append(commands, []string{"MULTI"}, command, []string{"TLOG", "INS", "other", "v", ts}, []string{"EXEC"})
			}
		}
		load(t, node, commands)
	}
	work(c.Followers()[0])
	catchUpBySnapshot(t, c, work)
	work(c.Leader())
	for _, node := range c.Nodes {
		logs := replay(t, node.Do("TX", "RANGE", "1", "+"))
		one := []*cluster.Node{node}
		expect(t, one, fmt.Sprint(slices.Sorted(maps.Keys(logs))), "TLOG", "KEYS")
		for key, log := range logs {
			expect(t, one, log.String(), "TLOG", "RANGE", key, "-", "+")
			expect(t, one, fmt.Sprint(log.cutoff), "TLOG", "CUTOFF", key)
		}
	}
}

func historyFiles(t *testing.T, pattern string) []string {
	files, err := filepath.Glob(filepath.Join(pattern, "*.hist"))
	cluster.Must(t, err)
	return files
}

func TestHistoryFilesRotateAndGo(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, "--history-window", "200ms", "--history-file-size", "8KiB",
		"--check-interval", "100ms", "--min-free", "1MiB")
	leader := c.Leader()
	live := filepath.Join(leader.Dir, "store")
	cluster.Eventually(t, "files for three windows", func() error {
		leader.Do("TLOG", "INS", "k", "v", "*")
		leader.Do("NODE", "FLUSH")
		if len(historyFiles(t, live)) < 3 {
			return fmt.Errorf("there are %v", historyFiles(t, live))
		}
		return nil
	})
	before := len(historyFiles(t, live))
	noise := make([]byte, 100<<10)
	_, _ = rand.Read(noise)
	var inserts [][]string
	for i := range 20 { // in one group, and so at one instant
		inserts = append(inserts, []string{"TLOG", "INS", "k", string(noise[:100<<10-i]), "1"})
	}
	load(t, leader, inserts)
	leader.Do("NODE", "FLUSH")
	if len(historyFiles(t, live)) < before+10 {
		t.Errorf("2 MB of history went into %d files", len(historyFiles(t, live))-before)
	}
	leader.Do("NODE", "SNAPSHOT")
	last := leader.Figure("last_t")
	leader.Do("CONFIG", "SET", "history-retention", "1s")
	for _, node := range c.Nodes {
		awaitFigure(t, node, "history_bytes", func(bytes int64) bool { return bytes == 0 })
		await(t, node, fmt.Sprintf("-TRUNCATED that history is no longer kept; the oldest t is %d", last+1), "TX", "RANGE", "1", "+")
	}
	cluster.Eventually(t, "the files to go", func() error {
		if left := append(historyFiles(t, live), historyFiles(t, filepath.Join(leader.Dir, "snapshots", "*"))...); len(left) > 0 {
			return fmt.Errorf("%v are left", left)
		}
		return nil
	})
}

func TestTornHistoryIsRecoveredAndDamageIsLocated(t *testing.T) {
	t.Parallel()
	node := cluster.Start(t, 1, "--min-free", "1MiB").Nodes[0]
	play(t, node.Dial(), "TLOG INS k first 1 => OK\nNODE SNAPSHOT => OK\nTLOG INS k second 2 => OK\nNODE FLUSH => OK")
	want := cluster.Show(node.Do("TX", "RANGE", "-", "+"))
	node.Kill()
	files := historyFiles(t, filepath.Join(node.Dir, "store"))
	info, err := os.Stat(files[len(files)-1])
	cluster.Must(t, err)
	cluster.Must(t, os.Truncate(files[len(files)-1], info.Size()-3))
	node.Start()
	await(t, node, want, "TX", "RANGE", "-", "+")

	node.Stop()
	sealed := historyFiles(t, filepath.Join(node.Dir, "snapshots", "*"))[0]
	data, err := os.ReadFile(sealed)
	cluster.Must(t, err)
	data[bytes.Index(data, []byte("first"))] ^= 1
	cluster.Must(t, os.WriteFile(sealed, data, 0o600))
	node.Start()
	cluster.Eventually(t, "the node to stop", func() error {
		if reply, err := node.Try("TX", "RANGE", "-", "+"); err == nil {
			t.Fatalf("damaged history was served: %s", cluster.Show(reply))
		} else if node.Running() {
			return err
		}
		return nil
	})
	if log := node.Log(); node.Wait() != 1 || !strings.Contains(log, ".hist, offset ") {
		t.Error("it did not name the file and the offset")
	}
}

func TestErasedValueIsInNoFile(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, "--min-free", "1MiB")
	// Noise of several pages' length is stored as it is, so a search finds it.
	secret := make([]byte, 300<<10)
	_, _ = rand.Read(secret)
	holders := func() (kinds []string) {
		for _, node := range c.Nodes {
			cluster.Must(t, filepath.WalkDir(node.Dir, func(path string, _ fs.DirEntry, _ error) error {
				data, _ := os.ReadFile(path) // a directory, or a file that has just gone
				for at := 0; at < len(secret); at += 30 << 10 {
					if bytes.Contains(data, secret[at:at+16]) {
						kinds = append(kinds, filepath.Ext(path))
					}
				}
				return nil
			}))
		}
		slices.Sort(kinds)
		return slices.Compact(kinds)
	}
	leader := c.Leader()
	leader.Do("TLOG", "ADD", "k", "ENTRIES", "before", "1", string(secret), "2", "after", "3")
	expect(t, c.Nodes, "3", "TLOG", "SIZE", "k")
	expect(t, c.Nodes, "OK", "NODE", "COMPACT")
	if kinds := holders(); !slices.Equal(kinds, []string{".db", ".hist", ".seg"}) {
		t.Fatalf("the search finds the value only in %v", kinds)
	}
	expect(t, c.Nodes, "OK", "NODE", "SNAPSHOT")
	leader.Do("TLOG", "INS", "k", string(secret), "2000") // another copy, in the Raft log alone

	play(t, leader.Dial(), "TLOG DELRANGE k 2 3 => OK\nTLOG DELRANGE k 2000 + => OK\nTX TRIM + => OK")
	cluster.Succeed(t, "compact", "--addr", leader.Addr)
	if kinds := holders(); len(kinds) > 0 {
		t.Errorf("the value is still in files of the kinds %v", kinds)
	}
	expect(t, c.Nodes, "[[after 3] [before 1]]", "TLOG", "GET", "k")
}

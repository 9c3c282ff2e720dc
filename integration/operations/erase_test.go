package operations

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// encodingsOf says how some bytes hold a value: "plain", "s2" or "zstd". It follows
// no file's structure, and so sees free pages too: it takes every offset for the
// start of a packed block, which is a codec and a length.
func encodingsOf(data []byte, value string, unzstd *zstd.Decoder) (found []string) {
	if bytes.Contains(data, []byte(value)) {
		found = append(found, "plain")
	}
	for at := 0; at+5 < len(data); at++ {
		codec := data[at]
		size := int(binary.LittleEndian.Uint32(data[at+1:]))
		rest := data[at+5:]
		if size > len(rest) {
			continue
		}
		var raw []byte // stays empty for what only looks like a block
		switch codec {
		case 1:
			if n, err := s2.DecodedLen(rest[:size]); err == nil && n < 32*mebibyte {
				raw, _ = s2.Decode(nil, rest[:size])
			}
		case 2:
			raw, _ = unzstd.DecodeAll(rest[:size], nil)
		}
		if bytes.Contains(raw, []byte(value)) {
			found = append(found, []string{1: "s2", 2: "zstd"}[codec])
		}
	}
	return found
}

// traces returns where in a node's directory a value is, as in "store/*.seg s2".
func traces(t *testing.T, n *cluster.Node, value string) []string {
	t.Helper()
	unzstd, err := zstd.NewReader(nil)
	must(t, err)
	defer unzstd.Close()
	numbers := regexp.MustCompile(`\d+`)
	places := map[string]bool{}
	must(t, filepath.WalkDir(n.Dir, func(path string, entry fs.DirEntry, err error) error {
		var data []byte
		if err == nil && !entry.IsDir() {
			data, err = os.ReadFile(path)
		}
		for _, encoding := range encodingsOf(data, value, unzstd) {
			places[numbers.ReplaceAllString(path[len(n.Dir)+1:], "*")+" "+encoding] = true
		}
		if errors.Is(err, fs.ErrNotExist) { // the node is running
			return nil
		}
		return err
	}))
	return slices.Sorted(maps.Keys(places))
}

func wantTraces(t *testing.T, n *cluster.Node, value string, want ...string) {
	t.Helper()
	found := traces(t, n, value)
	for _, place := range want {
		if !slices.Contains(found, place) {
			t.Fatalf("the search of %s finds %q, but not %q", n.Name, found, place)
		}
	}
}

// erasureSteps returns the commands in the manual, as words.
func erasureSteps(t *testing.T) (steps [][]string) {
	t.Helper()
	block := regexp.MustCompile("(?s)\n## Erase a value for good\n.*?```sh\n(.*?)```").FindStringSubmatch(manual(t))
	if block == nil {
		t.Fatal("the manual has no steps to erase a value")
	}
	for line := range strings.Lines(block[1]) {
		command, _, _ := strings.Cut(line, "#")
		steps = append(steps, strings.Fields(command))
	}
	return steps
}

func TestManualsStepsEraseAValueFromEveryFile(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, "--min-free", "1MiB") // for a small ballast
	leader := c.Leader()
	compacted := c.Followers()[0]
	truncated := c.Join("--non-voter", "--snapshot-size", "1")
	// The search is for a part that is random, and so would show even in a block that is half overwritten.
	secret := rand.Text()
	kept := rand.Text()
	// As in the manual.
	const (
		key = "users/42"
		at  = 1769850000000
	)
	insert := func(ts int, value string) {
		leader.Do("TLOG", "INS", key, strings.Repeat(value+" ", 8), strconv.Itoa(ts))
	}
	insert(at-1, kept)
	insert(at, secret)
	conn := leader.Dial()
	expect(t, conn, "MULTI", "OK", "TLOG GET "+key, "QUEUED", "ONCE "+ask(t, conn, "ONCE NEW")+" 1 EXEC", "[[["+secret)
	for _, n := range c.Nodes[:3] {
		if n == compacted {
			n.Do("NODE", "COMPACT")
			wantTraces(t, n, secret, "store/*.seg zstd")
		}
		n.Do("NODE", "SNAPSHOT")
	}
	insert(at, secret+" again")
	// Later writes would not soon reuse all the pages of so large an entry.
	large := []string{"TLOG", "ADD", key, "ENTRIES"}
	for i := range 32 {
		large = append(large, noise(0, i)+strings.Repeat(secret, 8), strconv.Itoa(at))
	}
	leader.Do(large...)
	logged := leader.Figure("raft_applied_index")
	insert(at+1, kept)

	wantTraces(t, leader, secret, "raft.db.journal s2", "store/*.seg s2", "store/*.hist s2",
		"snapshots/*/*.seg s2", "snapshots/*/*.hist s2", "snapshots/*/MANIFEST plain")
	wantTraces(t, compacted, secret, "raft.db.journal s2", "snapshots/*/*.seg zstd")
	eventually(t, "the value to be left in free pages", func() error {
		first := truncated.Figure("raft_first_index")
		if truncated.Figure("raft_snapshot_index") < logged || first != 0 && first <= logged {
			return fmt.Errorf("the log starts at %d", first)
		}
		return nil
	})
	wantTraces(t, truncated, secret, "raft.db plain")

	load := startLoad(t, c)
	for _, step := range erasureSteps(t) {
		for _, n := range c.Nodes {
			if len(traces(t, n, secret)) == 0 {
				t.Fatalf("the value is gone from %s before %s", n.Name, step)
			}
		}
		succeed(t, append(step[1:], "--addr", leader.Addr)...)
	}
	load.finish()
	for _, n := range c.Nodes {
		n.Kill() // a clean stop would tidy up some more
	}
	for _, n := range c.Nodes {
		if found := traces(t, n, secret); len(found) > 0 {
			t.Errorf("%s still has the value in %q", n.Name, found)
		}
		wantTraces(t, n, kept, "snapshots/*/*.seg zstd")
	}
	c.StartAll()
	load.check(c.Nodes...)
	expect(t, leader.Dial(), "TLOG SIZE "+key, "2")
	verify(t, leader)
}

//go:build upgrade

package upgrade

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/internal/releases"
)

const (
	roomCount = 600
	// roomStride spreads a room's entries over windows, and so over segments.
	roomStride = 7 * 24 * time.Hour
)

func roomKey(room int) string { return fmt.Sprintf("room/%03d", room) }

func roomTimestamp(room, post int) int64 { return int64(post)*roomStride.Milliseconds() + int64(room) }

func roomEntry(room, post int) string {
	return fmt.Sprintf("post-%d-in-room-%d %d", post, room, roomTimestamp(room, post))
}

// sendAll sends commands in one pipeline, and returns their replies, none of which may be an error.
func sendAll(t *testing.T, n *cluster.Node, commands []string) []string {
	t.Helper()
	replies := ask(t, n, commands...)
	for i, reply := range replies {
		if strings.HasPrefix(reply, "-") {
			t.Fatalf("%s gave %s", commands[i], reply)
		}
	}
	return replies
}

// postToRooms adds entries to every room, interleaved.
func postToRooms(t *testing.T, n *cluster.Node, posts ...int) {
	t.Helper()
	for _, post := range posts {
		var commands []string
		for room := range roomCount {
			commands = append(commands, fmt.Sprintf("TLOG ADD %s ENTRIES %s", roomKey(room), roomEntry(room, post)))
		}
		sendAll(t, n, commands)
	}
}

// editRooms makes one change to each room. It concerns an entry that is there already.
func editRooms(t *testing.T, n *cluster.Node, post int) {
	t.Helper()
	var commands []string
	for room := range roomCount {
		key := roomKey(room)
		ts := roomTimestamp(room, post)
		edits := []string{
			fmt.Sprintf("TLOG DELRANGE %s %d %d", key, ts, ts+1),
			fmt.Sprintf("TLOG DELRANGE %s %d %d", key, ts, roomTimestamp(room, post+3)),
			fmt.Sprintf("TLOG ADD %s TTL 3600000 ENTRIES %s", key, roomEntry(room, post)),
			fmt.Sprintf("TLOG ADD %s NOEXPIRY ENTRIES %s", key, roomEntry(room, post)),
			fmt.Sprintf("TLOG ALTER %s TTL 7200000", key),
			fmt.Sprintf("TLOG ALTER %s MAXLEN 5", key),
			fmt.Sprintf("TLOG TRIMAT %s %d", key, ts),
			fmt.Sprintf("TLOG ADD %s ENTRIES late %d", key, ts+1),
			"TLOG DROP " + key,
		}
		commands = append(commands, edits[(room+room/len(edits)*post)%len(edits)])
	}
	sendAll(t, n, commands)
}

// seedWithRooms is seed among many small logs, which have entries and changes in L1,
// in L0 and in the Raft log.
func (c *mixedCluster) seedWithRooms() *seedData {
	t := c.t
	t.Helper()
	leader := c.Leader()
	postToRooms(t, leader, 0, 1, 2, 3, 4, 5, 6, 7)
	editRooms(t, leader, 1)
	data := c.seed()
	editRooms(t, leader, 2)
	postToRooms(t, leader, 9, 8)
	editRooms(t, leader, 4)
	for _, n := range c.Nodes {
		n.AwaitReady()
		n.Do("NODE", "SNAPSHOT")
		if n.Figure("l0_segments") == 0 || n.Figure("l1_segments") == 0 {
			t.Fatalf("%s lacks a level: %v", n.Name, n.Info())
		}
	}
	editRooms(t, leader, 6)

	last := leader.Do("TX", "NOW").Int
	queries := []string{
		"TLOG KEYS PREFIX room/",
		"TX RANGE - + PREFIX room/01",
		fmt.Sprint("TX KEYS - ", last+1),
		fmt.Sprint("TX KEYS ", last-100, " ", last),
	}
	for room := range roomCount {
		key := roomKey(room)
		queries = append(queries, "TLOG RANGE "+key+" - +", "TLOG INFO "+key)
		if room%50 == 0 {
			queries = append(queries, "TX RANGE - + KEY "+key, "TLOG GET "+key+" 2", "TLOG COUNT "+key+" 1 +")
		}
	}
	data.queries = slices.Concat(data.queries, queries)
	data.replies = slices.Concat(data.replies, sendAll(t, leader, queries))
	return data
}

// storeFiles returns the names of the files in a node's store, by format version.
func storeFiles(t *testing.T, n *cluster.Node) map[uint32][]string {
	t.Helper()
	dir := filepath.Join(n.Dir, "store")
	entries, err := os.ReadDir(dir)
	must(t, err)
	files := map[uint32][]string{}
	for _, entry := range entries {
		file, err := os.Open(filepath.Join(dir, entry.Name()))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		must(t, err)
		var header [8]byte
		_, err = io.ReadFull(file, header[:])
		must(t, file.Close())
		if err == nil { // else it is a lock, or only just created
			version := binary.LittleEndian.Uint32(header[4:])
			files[version] = append(files[version], entry.Name())
		}
	}
	return files
}

// killWhileMigrating starts a node, and kills it once at most some files of version 1 are
// left. It reports whether the store had both versions then.
func killWhileMigrating(t *testing.T, n *cluster.Node, left int) (midway bool) {
	t.Helper()
	n.Start()
	deadline := time.Now().Add(cluster.Patience)
	// Until it answers, it may be linking the store's files anew.
	for answers := false; !answers || len(storeFiles(t, n)[1]) > left; time.Sleep(time.Millisecond) {
		answers = answers || len(n.Info()) > 0
		if time.Now().After(deadline) {
			t.Fatalf("%s does not migrate: it has the files %v, and the figures %v", n.Name, storeFiles(t, n), n.Info())
		}
	}
	n.Kill()
	files := storeFiles(t, n)
	t.Logf("killed %s with %d old and %d new files", n.Name, len(files[1]), len(files[2]))
	return len(files[1]) > 0 && len(files[2]) > 0
}

func TestReleasedDataIsServedAtOnceAndMigratesDespiteCrashes(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		// The release then leaves L0 and the tombstones alone, and the history has many files.
		c := startOld(t, r, 3, "--l0-limit", "100", "--history-file-size", "8KiB", "--span-size", "16KiB")
		data := c.seedWithRooms()
		crashesMidway := 0
		for i, n := range c.Nodes {
			if i > 0 {
				// The replay of an ADMIN VERIFY would keep that moment's files for a minute or two.
				n.Do("NODE", "SNAPSHOT")
			}
			n.Kill()
			useNewBuild(n)
			oldFiles := len(storeFiles(t, n)[1])
			// The first node is left to migrate in peace, while it answers.
			for _, quarters := range [][]int{nil, {4, 2}, {3, 1}}[i] {
				if killWhileMigrating(t, n, oldFiles*quarters/4-1) {
					crashesMidway++
				}
			}
			n.Start()
			n.AwaitReady()
			t.Logf("%s serves with %d of %d old files", n.Name, len(storeFiles(t, n)[1]), oldFiles)
			eventually(t, n.Name+" to migrate", func() error {
				old := storeFiles(t, n)[1]
				data.check(n)
				c.verify(n)
				if len(old) > 0 {
					return fmt.Errorf("it still has %v", old)
				}
				return nil
			})
			c.awaitHealthy()
		}
		if crashesMidway == 0 {
			t.Error("no crash came during a migration")
		}
		c.awaitRise()
		c.killAll()
		c.start(c.Nodes...)
		data.check(c.Nodes...)
		c.verify(c.Leader())
	})
}

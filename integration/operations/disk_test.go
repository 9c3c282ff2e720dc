package operations

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// smallDisk mounts a tmpfs of 64 MiB, or skips the test for its twin if this user may not.
func smallDisk(t *testing.T, twin string) string {
	t.Helper()
	dir := t.TempDir()
	if out, err := exec.Command("mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", dir).CombinedOutput(); err != nil {
		t.Skipf("a tmpfs takes root, and %s does not: %v: %s", twin, err, out)
	}
	t.Cleanup(func() { must(t, exec.Command("umount", "-l", dir).Run()) })
	return dir
}

// takeAllSpace fills a small disk with a file. The node is paused meanwhile, or the
// file could also take the ballast that the node gives up.
func takeAllSpace(t *testing.T, n *cluster.Node, path string) {
	t.Helper()
	n.Signal(syscall.SIGSTOP)
	defer n.Signal(syscall.SIGCONT)
	fillDisk(t, path)
}

func fillDisk(t *testing.T, path string) {
	t.Helper()
	if err := os.WriteFile(path, make([]byte, 64*mebibyte), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the disk is not full: %v", err)
	}
}

func noise(writer, i int) string {
	data := make([]byte, 32<<10)
	_, _ = rand.NewChaCha8([32]byte{byte(writer), byte(i), byte(i >> 8)}).Read(data) // never fails
	return string(data)
}

// flood inserts until each of its writers is refused for lack of space, and returns
// how many entries of each were acknowledged.
func flood(t *testing.T, n *cluster.Node, key string) (acked [3]int) {
	t.Helper()
	var writers sync.WaitGroup
	for w := range acked {
		conn := n.Dial()
		writers.Go(func() {
			var err error
			for ; acked[w] < 2000; acked[w]++ {
				if _, err = conn.Try("TLOG", "INS", key+strconv.Itoa(w), noise(w, acked[w]), strconv.Itoa(acked[w])); err != nil {
					break
				}
			}
			if err == nil || !strings.HasPrefix(err.Error(), "NOSPACE") {
				t.Errorf("writer %d ended after %d entries with %v", w, acked[w], err)
			}
		})
	}
	writers.Wait()
	return acked
}

func wantFlooded(t *testing.T, n *cluster.Node, key string, acked [3]int) {
	t.Helper()
	for w, count := range acked {
		entries := n.Do("TLOG", "RANGE", key+strconv.Itoa(w), "-", "+").Elements
		for i, entry := range entries {
			if entry.Elements[0].Text != noise(w, i) {
				t.Fatalf("entry %d of writer %d is wrong on %s", i, w, n.Name)
			}
		}
		if len(entries) != count {
			t.Fatalf("%s has %d entries of writer %d, and %d were acknowledged", n.Name, len(entries), w, count)
		}
	}
}

func awaitInsert(t *testing.T, n *cluster.Node) {
	t.Helper()
	eventually(t, "inserts to resume", func() error {
		_, err := n.Try("TLOG", "INS", "resumed", "v", "1")
		return err
	})
}

func TestDiskThatFillsUnderLoadLosesNothingAndRecoversAfterADelete(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, "TestShortageOnAnyVoterRefusesOnlyInserts")
	c := cluster.New(t, 1, "--min-free", "32MiB", "--memtable-size", "2MiB", "--snapshot-size", "2MiB",
		"--check-interval", "200ms")
	n := c.Nodes[0]
	n.Dir = filepath.Join(disk, "data")
	c.StartAll()
	n.Do("CONFIG", "SET", "history-retention", "forever") // or it would give way
	fill(t, n, 0, 100)
	acked := flood(t, n, "flood")
	wantFlooded(t, n, "flood", acked)
	n.Kill()
	c.StartAll()
	wantFlooded(t, n, "flood", acked)

	hog := filepath.Join(disk, "hog")
	takeAllSpace(t, n, hog)
	awaitSample(t, n, "tidelog_no_space", 1)
	conn := n.Dial()
	expect(t, conn, "TLOG INS k v 1", "-NOSPACE", "TLOG DELRANGE flood0 - +", "OK", "TLOG SIZE flood0", "0")
	acked[0] = 0
	n.Kill()
	c.StartAll()
	wantFlooded(t, n, "flood", acked)
	wantFilled(t, n, 100)

	must(t, os.Truncate(hog, 8*mebibyte)) // which is not yet enough
	eventually(t, "the hog to be missed", func() error {
		if free := n.Figure("disk_free_bytes"); free < 8*mebibyte {
			return fmt.Errorf("%d bytes are free", free)
		}
		return nil
	})
	expect(t, n.Dial(), "TLOG DROP flood1", "OK", "TLOG CLR flood2", "OK", "TX TRIM +", "OK")
	awaitInsert(t, n)
	eventually(t, "the deleted entries' space", func() error {
		if used := n.Figure("segment_bytes") + n.Figure("history_bytes"); used > mebibyte {
			return fmt.Errorf("%d bytes are in use", used)
		}
		return nil
	})
	expect(t, n.Dial(), "TLOG SIZE filled", "100")
	verify(t, n)
}

func TestNodeStartsOnADiskWithoutAFreeByte(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, "TestShortageOnAnyVoterRefusesOnlyInserts")
	c := cluster.New(t, 1, "--min-free", "8MiB")
	n := c.Nodes[0]
	n.Dir = filepath.Join(disk, "data")
	c.StartAll()
	fill(t, n, 0, 100)
	succeed(t, "compact", "--addr", n.Addr) // which ends with a snapshot
	n.Kill()
	must(t, os.RemoveAll(filepath.Join(n.Dir, "BALLAST"))) // as if it had been spent
	hog := filepath.Join(disk, "hog")
	fillDisk(t, hog)
	n.Start()
	eventually(t, "a read", func() error { // a stale one, since an election may need a new page of the log
		size, err := n.Try("TLOG", "SIZE", "filled", "STALE")
		if err == nil && size.Int != 100 {
			t.Fatalf("the log has %d entries", size.Int)
		}
		return err
	})
	must(t, os.Remove(hog))
	awaitInsert(t, n)
	wantFilled(t, n, 100)
}

func TestFollowerWhoseDiskIsFullCatchesUpOnceThereIsRoom(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, "TestShortageOnAnyVoterRefusesOnlyInserts")
	c := cluster.Start(t, 1, "--min-free", "8MiB", "--memtable-size", "1MiB", "--snapshot-size", "1MiB")
	leader := c.Nodes[0]
	replica := c.NewNode()
	replica.Dir = filepath.Join(disk, "data")
	replica.Flags = append(replica.Flags, "--join", leader.Addr, "--non-voter")
	c.StartAll()
	hog := filepath.Join(disk, "hog")
	takeAllSpace(t, replica, hog)
	acked := [3]int{150} // a replica holds nobody back, so this outgrows its ballast
	for i := range acked[0] {
		leader.Do("TLOG", "INS", "flood0", noise(0, i), strconv.Itoa(i))
	}
	eventually(t, "status to name the disk", func() error {
		if m := statusOf(t, leader).Members[1]; m.Problem != "short of disk space, and cannot write its log" || m.Lag == 0 {
			return fmt.Errorf("%+v", m)
		}
		return nil
	})
	must(t, os.Remove(hog))
	replica.AwaitReady()
	wantFlooded(t, replica, "flood", acked)
	verify(t, leader)
}

func TestShortageOnAnyVoterRefusesOnlyInserts(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 2)
	roomy := c.Nodes[0]
	short := c.Nodes[1]
	fill(t, roomy, 0, 100)
	short.Stop()
	short.Flags = append(short.Flags, "--min-free", "1EiB")
	c.StartAll()
	for _, n := range c.Nodes {
		awaitSample(t, n, "tidelog_no_space", 1)
		conn := n.Dial()
		expect(t, conn,
			"TLOG INS k v 1", "-NOSPACE n1 is short",
			"TLOG ADD k BEHIND ENTRIES v 1", "-NOSPACE",
			"ONCE "+ask(t, conn, "ONCE NEW")+" 1 TLOG INS k v 1", "-NOSPACE",
			"MULTI", "OK",
			"TLOG INS k v 1", "QUEUED",
			"EXEC", "-NOSPACE",
			"TLOG SIZE k", "0",
			"TLOG DELRANGE filled 50 +", "OK",
			"TLOG TRIM filled 10", "OK",
			"TLOG SIZE filled", "10",
			"TX TRIM +", "OK",
		)
	}
	wantText(t, succeed(t, "status", "--addr", roomy.Addr), "short of disk space", "See to the disk of n1")
	succeed(t, "compact", "--addr", roomy.Addr)
	backUp(t, short)
	if lines := strings.Count(short.Log(), "short of disk space"); lines != 1 {
		t.Errorf("the shortage was logged %d times", lines)
	}
	short.Stop()
	short.Flags = short.Flags[:len(short.Flags)-2]
	c.StartAll()
	awaitInsert(t, roomy)
}

// addNoise has a node take so many MiB that do not compress.
func addNoise(t *testing.T, n *cluster.Node, key string, mebibytes int) {
	t.Helper()
	conn := n.Dial()
	for i := range 32 * mebibytes {
		eventually(t, "an insert", func() error { // which may have to wait for space to be freed
			_, err := conn.Try("TLOG", "INS", key, noise(len(key), i), strconv.Itoa(i))
			return err
		})
	}
}

func TestFollowerWithoutRoomForTwoCopiesCatchesUpByASnapshot(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, "raftnode's TestNodeDropsItsDataForASnapshotThatFitsOnlyInItsPlace")
	c := cluster.New(t, 3, "--min-free", "4MiB", "--memtable-size", "1MiB", "--snapshot-size", "1MiB",
		"--span-size", "1MiB", "--compaction-size", "2MiB")
	n := c.Nodes[2]
	n.Dir = filepath.Join(disk, "data")
	c.StartAll()
	leader := c.Nodes[0]
	leader.Do("ADMIN", "TRANSFER", "n0")
	leader.Do("CONFIG", "SET", "history-retention", "0")
	const mebibytes = 38
	addNoise(t, leader, "bulk", mebibytes)
	n.AwaitReady()
	n.Stop()
	var used syscall.Statfs_t
	must(t, syscall.Statfs(disk, &used))
	if share := 1 - float64(used.Bavail)/float64(used.Blocks); share < 0.6 {
		t.Fatalf("the disk is only %.0f%% full", 100*share)
	}
	fill(t, leader, 0, 50)
	fill(t, leader, 50, 100)
	leader.Do("NODE", "COMPACT") // so that it shares no file
	leader.Do("NODE", "SNAPSHOT")
	writes := startPlainWrites(t, leader)
	n.Start()
	n.AwaitReady()
	wantText(t, n.Log(), "dropping the old data")
	expect(t, n.Dial(), "TLOG SIZE filled", "100")
	writes.finish(c.Nodes...)
	verify(t, leader)
	if s := statusOf(t, leader).Members[2]; s.Heals != 0 || len(s.SetAside) > 0 {
		t.Errorf("that was no damage: %+v", s)
	}
}

func TestHistoryGivesWayToInsertsOnASmallDisk(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, "TestHistoryIsCutForTheVoterWithTheLeastRoom")
	c := cluster.New(t, 1, "--min-free", "8MiB", "--memtable-size", "1MiB", "--snapshot-size", "1MiB")
	n := c.Nodes[0]
	n.Dir = filepath.Join(disk, "data")
	c.StartAll()
	conn := n.Dial()
	expect(t, conn, "TLOG CREATE k MAXLEN 10", "OK")
	const entries = 32 * 100 // more than the disk holds
	addNoise(t, n, "k", entries/32)
	wantText(t, n.Log(), "discarding the oldest history early")
	expect(t, conn, "TX DATA 2", "-TRUNCATED", "TX DATA "+strconv.Itoa(entries-100), "[[ins k ")
	if squeezes := scrape(t, n)["tidelog_history_squeezes_total"]; squeezes == 0 {
		t.Error("no metric says so")
	}
}

package operations

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func backUp(t *testing.T, n *cluster.Node) (file string, at int64) {
	t.Helper()
	file = filepath.Join(t.TempDir(), "backup")
	var report struct{ T int64 }
	must(t, json.Unmarshal([]byte(succeed(t, "backup", file, "--json", "--addr", n.Addr)), &report))
	return file, report.T
}

func TestBackupUnderLoadRestoresTheStateAtOneTransaction(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, "--memtable-size", "64KiB")
	source := c.Followers()[0]
	conn := source.Dial()
	expect(t, conn,
		"CONFIG SET history-retention 48h", "OK",
		"TLOG CREATE options UNIT us SIGNED TTL 3600000 MAXLEN 2", "OK",
		"TLOG ADD options ENTRIES a -3 b -2 c -1", "[",
		"TLOG ADD trimmed ENTRIES a 1 b 2 c 3 d 4", "[",
		"TLOG TRIMAT trimmed 2", "OK",
		"TLOG DELRANGE trimmed 3 4", "OK",
	)
	writer := ask(t, conn, "ONCE NEW")
	load := startLoad(t, c)
	expect(t, conn, "TLOG ADD fleeting TTL 3000 ENTRIES a 1", "[")
	acknowledged := source.Do("TX", "NOW").Int
	file, at := backUp(t, source)
	load.finish()
	if latest := source.Do("TX", "NOW").Int; at < acknowledged || at >= latest {
		t.Fatalf("the backup is at %d, want from %d and before %d", at, acknowledged, latest)
	}

	restoredCluster := cluster.New(t, 1)
	restored := restoredCluster.Nodes[0]
	wantText(t, succeed(t, "restore", file, "--data-dir", restored.Dir), fmt.Sprintf("t = %d.", at))
	restoredCluster.StartAll()
	restoredConn := restored.Dial()
	end := strconv.FormatInt(at+1, 10)
	for _, query := range []string{
		"CONFIG GET history-*", "TLOG INFO options", "TLOG GET options", "TLOG INFO trimmed", "TLOG GET trimmed", "TX RANGE - " + end,
	} {
		got := ask(t, restoredConn, query)
		want := ask(t, conn, query)
		if got != want || want[0] == '-' {
			t.Errorf("%s gives %.300s, and gave %.300s", query, got, want)
		}
	}
	for w := range load.acked {
		inserts := int64(len(source.Do("TX", "RANGE", "-", end, "KEY", loadKey(w)).Elements)) - 1 // and one CREATE
		if got := loadedOn(t, restored, w); got != inserts {
			t.Errorf("%s has %d entries, and had %d at t = %d", loadKey(w), got, inserts, at)
		}
	}
	if got := restored.Do("TX", "NOW").Int; got != at || restored.Info()["cluster_id"] == source.Info()["cluster_id"] {
		t.Errorf("the copy is at t = %d in cluster %s", got, restored.Info()["cluster_id"])
	}
	expect(t, restoredConn,
		"ONCE "+writer+" 1 TLOG INS k v 1", "-EXPIRED",
		"TLOG ADD trimmed ENTRIES below 1", fmt.Sprintf("[%d 0]", at),
		"TLOG ADD trimmed ENTRIES above 3", "["+end+" 1]",
	)
	eventually(t, "a restored entry to expire", func() error {
		if size := ask(t, restoredConn, "TLOG SIZE fleeting"); size != "0" {
			return errors.New(size)
		}
		return nil
	})
	restoredCluster.Join()
	awaitMembers(t, restored, "n0", "n1")
	verify(t, restored)
}

func TestDamagedBackupIsRefusedAndLeavesNothing(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1).Nodes[0]
	fill(t, n, 0, 200)
	file, _ := backUp(t, n)
	whole, err := os.ReadFile(file)
	must(t, err)
	n.Stop()

	damaged := map[string][]byte{"a byte more": append(slices.Clone(whole), 0), "some text": []byte("no backup at all\n")}
	offsets := []int{4, 5, 6, 8, 12, len(whole) - 4, len(whole) - 1}
	for i := range 12 {
		offsets = append(offsets, i*len(whole)/12)
	}
	for _, at := range offsets {
		flipped := slices.Clone(whole)
		flipped[at] ^= 1
		damaged[fmt.Sprint("a flip at ", at)] = flipped
		damaged[fmt.Sprint("a cut at ", at)] = whole[:at]
	}
	root := t.TempDir()
	bad := filepath.Join(root, "bad")
	dir := filepath.Join(root, "new", "data")
	for name, data := range damaged {
		must(t, os.WriteFile(bad, data, 0o600))
		result := cluster.Run(t, "restore", bad, "--data-dir", dir)
		if _, err := os.Stat(filepath.Dir(dir)); result.Code != 1 || !errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("with %s, restore exited with %d, and the directory gives %v\n%s", name, result.Code, err, result.Stderr)
		}
		wantText(t, result.Stderr, "nothing was restored")
	}

	// A directory that was there stays, and a node's data is never overwritten.
	empty := t.TempDir()
	wantFailure(t, 1, "nothing was restored", "restore", bad, "--data-dir", empty)
	if left, err := os.ReadDir(empty); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
	wantFailure(t, 1, "restore into a new directory", "restore", file, "--data-dir", n.Dir)
	n.Start()
	n.AwaitReady()
	wantFilled(t, n, 200)

	piped := cluster.Command(t.Context(), cluster.Binary(t), "restore", "-", "--data-dir", empty)
	piped.Stdin = bytes.NewReader([]byte(succeed(t, "backup", "-", "--addr", n.Addr)))
	if out, err := piped.CombinedOutput(); err != nil {
		t.Errorf("restore from a pipe: %v\n%s", err, out)
	}
}

func TestRestoreThatSkipsNumbersMisleadsNoTail(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 1)
	n := c.Nodes[0]
	n.Do("TLOG", "INS", "k", "kept", "1")
	file, _ := backUp(t, n)
	for ts := 2; ts <= 6; ts++ {
		n.Do("TLOG", "INS", "k", "lost", strconv.Itoa(ts))
	}
	reached := make(chan struct{})
	ended := make(chan error, 1)
	db := c.Client()
	go func() {
		for tx, err := range db.Tail(t.Context(), 0, client.Filter{}) {
			if err != nil || tx.ID > 6 {
				ended <- err
				return
			}
			if tx.ID == 6 {
				close(reached)
			}
		}
	}()
	<-reached
	n.Kill()

	wantText(t, succeed(t, "restore", file, "--data-dir", filepath.Join(t.TempDir(), "data")), "Without --skip", "misses transactions")
	must(t, os.RemoveAll(n.Dir))
	wantFailure(t, 1, "at most t =", "restore", file, "--data-dir", n.Dir, "--skip", "18446744073709551615")
	wantText(t, succeed(t, "restore", file, "--data-dir", n.Dir, "--skip", "1000"), "greater by 1000")
	c.StartAll()
	expect(t, n.Dial(),
		"TX TAIL 6", "-TRUNCATED t 6 did not survive the restore to t 1",
		"TLOG ADD k ENTRIES new 2", "[1002 1]",
		"TX IDS - +", "[1 1002]",
		"TX TAIL 1", "[1002 [[1002 ",
		"TX DATA 6", "-TRUNCATED",
		"TLOG EXPECT k 2", "-CONFLICT",
	)
	if err := <-ended; !errors.Is(err, client.ErrClusterChanged) {
		t.Errorf("the Go client's tail ended with %v", err)
	}
	expect(t, c.Join("--non-voter").Dial(), "TX TAIL 6", "-TRUNCATED")
	verify(t, n)

	n.Kill()
	wantText(t, succeed(t, "recover", "--data-dir", n.Dir, "--dry-run"), "Without --skip")
	succeed(t, "recover", "--data-dir", n.Dir, "--yes", "--skip", "50")
	n.Start()
	n.AwaitReady()
	expect(t, n.Dial(), "TLOG ADD k ENTRIES newer 3", "[1053 1]", "TX IDS - +", "[1 1002 1053]", "TX TAIL 1003", "-TRUNCATED")
}

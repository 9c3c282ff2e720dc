package integration

import (
	"archive/tar"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

var newFixture = flag.Bool("new-fixture", false, "write testdata for the current format version, which must have none")

// fixtureScript leaves something in each kind of file: L1, L0 with a tombstone,
// history, a snapshot, and every kind of write in the Raft log behind it.
const fixtureScript = `
	CONFIG SET history-retention forever => OK
	TLOG ADD chat ENTRIES zero 0 a 10 b 20 c 30 d 40 top 18446744073709551615 => [1 6]
	TLOG CREATE meter UNIT ns SIGNED DUPLICATES TTL 9000000000000 => OK
	TLOG ADD meter ENTRIES x -5 x -5 y 7 => [3 3]
	NODE COMPACT => OK
	TLOG DELRANGE chat 20 31 => OK
	TLOG INS chat again 30 => OK
	ONCE $WRITER 1 TLOG ADD meter NOEXPIRY ENTRIES once 8 => [6 1]
	NODE SNAPSHOT => OK
	TLOG TRIMAT chat 10 => OK
	TLOG ADD gone TTL 1 ENTRIES soon 1 => [8 1]
	TLOG INS dropped v 1 => OK
	TLOG CLR dropped => OK
	TLOG DROP dropped => OK
	TLOG ALTER chat MAXLEN 100 => OK
	WATCH chat => OK
	MULTI => OK
	TLOG EXPECT chat 12 => QUEUED
	TLOG INS chat last 50 => QUEUED
	TLOG DELRANGE chat 40 41 => QUEUED
	EXEC => [OK OK OK]
	TX TRIM 2 => OK
	CONFIG SET history-max-bytes 0 => OK`

const fixtureContents = `
	TX NOW => 13
	TLOG KEYS => [chat gone meter]
	TLOG RANGE chat - + => [[a 10] [again 30] [last 50] [top 18446744073709551615]]
	TLOG INFO chat => [size 4 cutoff 10 min 10 max 18446744073709551615 version 13 unit ms signed 0 duplicates 0 ttl 0 retain 0 maxlen 100 ...
	TLOG RANGE meter - + => [[x -5] [x -5] [y 7] [once 8]]
	TLOG INFO meter => [size 4 cutoff -9223372036854775808 min -5 max 8 version 6 unit ns signed 1 duplicates 1 ttl 9000000000000 ...
	TLOG SIZE gone => 0
	TX IDS - + => [2 3 4 5 6 7 8 9 10 11 12 13]
	TX DATA 4 => [[delrange chat 20 31]]
	TX DATA 13 => [[ins chat last 50 nil] [delrange chat 40 41]]
	CONFIG GET * => [history-retention forever history-max-bytes 0]`

// Data that any release stored must open, whole, in every later one.
func TestReleasedFormatsOpen(t *testing.T) {
	t.Parallel()
	if *newFixture {
		writeFixture(t, filepath.Join("testdata", "v"+fmt.Sprint(fsm.LatestVersion())))
	}
	dirs, err := filepath.Glob(filepath.Join("testdata", "v*"))
	if len(dirs) == 0 {
		t.Fatalf("there are no fixtures: %v", err)
	}
	for _, dir := range dirs {
		writer, err := os.ReadFile(filepath.Join(dir, "writer"))
		cluster.Must(t, err)
		for reply, prepare := range map[string]func(dataDir string){
			"[6 1]": func(dataDir string) { unpack(t, filepath.Join(dir, "data.tar.gz"), dataDir) },
			"-EXPIRED...": func(dataDir string) {
				cluster.Succeed(t, "restore", filepath.Join(dir, "backup"), "--data-dir", dataDir)
			},
		} {
			c := cluster.New(t, 1, small...)
			node := c.Nodes[0]
			prepare(node.Dir)
			cluster.Succeed(t, "inspect", node.Dir)
			c.StartAll()
			for range 2 {
				play(t, node.Dial(), "ONCE "+string(writer)+" 1 TLOG ADD meter NOEXPIRY ENTRIES once 8 => "+reply+fixtureContents)
				cluster.Succeed(t, "verify", "--addr", node.Addr)
				node.Do("NODE", "COMPACT")
			}
		}
	}
}

func writeFixture(t *testing.T, dir string) {
	cluster.Must(t, os.MkdirAll(filepath.Dir(dir), 0o755))
	cluster.Must(t, os.Mkdir(dir, 0o755))
	node := cluster.Start(t, 1, small...).Nodes[0]
	writer := cluster.Show(node.Do("ONCE", "NEW"))
	cluster.Must(t, os.WriteFile(filepath.Join(dir, "writer"), []byte(writer), 0o644))
	play(t, node.Dial(), strings.ReplaceAll(fixtureScript, "$WRITER", writer))
	node.Kill()
	file, err := os.Create(filepath.Join(dir, "data.tar.gz"))
	cluster.Must(t, err)
	zipped := gzip.NewWriter(file)
	archive := tar.NewWriter(zipped)
	cluster.Must(t, errors.Join(archive.AddFS(os.DirFS(node.Dir)), archive.Close(), zipped.Close(), file.Close()))
	node.Start()
	node.AwaitReady()
	cluster.Succeed(t, "backup", filepath.Join(dir, "backup"), "--addr", node.Addr)
}

func unpack(t *testing.T, path, dir string) {
	file, err := os.Open(path)
	cluster.Must(t, err)
	defer file.Close()
	zipped, err := gzip.NewReader(file)
	cluster.Must(t, err)
	archive := tar.NewReader(zipped)
	for {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return
		}
		cluster.Must(t, err)
		if target := filepath.Join(dir, header.Name); header.Typeflag == tar.TypeReg {
			data, err := io.ReadAll(archive)
			cluster.Must(t, errors.Join(err, os.MkdirAll(filepath.Dir(target), 0o700), os.WriteFile(target, data, 0o600)))
		}
	}
}

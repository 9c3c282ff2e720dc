package storage_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// The first release wrote testdata/v1, and described it in contents.txt. It has both levels,
// a compaction that was cut short, anti-rows, tombstones, dropped logs, two tables of
// logs and a history file that is not sealed. It must never change.
const fixtureV1 = "testdata/v1"

func diskV1() *vfs.Mem {
	mem := vfs.NewMem()
	check(vfs.MkdirAll(mem, storeDir))
	for _, path := range must(filepath.Glob(fixtureV1 + "/store/*")) {
		check(vfs.WriteFile(mem, filepath.Join(storeDir, filepath.Base(path)), must(os.ReadFile(path))))
	}
	return mem
}

func describe(v *storage.View) string {
	var text strings.Builder
	for key := range v.Keys("") {
		l := v.Log(key)
		fmt.Fprintf(&text, "%s version=%d cutoff=%d size=%d ", key, l.Version(), l.Cutoff(), must(l.Count(storage.All())))
		o := l.Options()
		fmt.Fprintf(&text, "{%v %t %t {%v %v %d %v}}\n", o.Unit, o.Signed, o.Duplicates, o.TTL, o.Retain, o.MaxLen, o.MaxAhead)
		for _, e := range collect(l.Oldest(storage.All())) {
			fmt.Fprintf(&text, "\t%d %s %d\n", e.Timestamp, e.Value, e.Expires)
		}
	}
	for _, tx := range collect(v.History(0, 0)) {
		fmt.Fprintf(&text, "t=%d at %d:", tx.ID, tx.Instant)
		for c, err := range tx.Changes() {
			fmt.Fprintf(&text, " %d %s %d %q", must(c, err).Kind, c.Key, c.Entry.Timestamp, c.Entry.Value)
		}
		text.WriteString("\n")
	}
	return text.String()
}

func checkContentsV1(t *testing.T, s *storage.Store) {
	t.Helper()
	want := strings.Split(string(must(os.ReadFile(fixtureV1+"/contents.txt"))), "\n")
	read(s, func(v *storage.View) {
		equalSlices(t, "lines", strings.Split(describe(v), "\n"), want, same)
		equal(t, "logs", s.Stats().Logs, len(slices.Collect(v.Keys(""))))
		equal(t, "changed keys", len(collect(v.ChangedKeys(storage.HistoryQuery{To: v.LastTx() + 1}))), 12)
	})
}

func filesInVersion1(fsys vfs.FS) (paths []string) {
	for path, data := range contents(fsys, storeDir) {
		if codec.CheckHeader([]byte(data), data[:4]) == nil {
			paths = append(paths, path)
		}
	}
	return paths
}

// migrate does what a node does by itself, whose snapshots seal the history.
func migrate(t *testing.T, s *storage.Store) {
	c := must(s.Checkpoint())
	c.Close()
	settle(t, s)
}

func TestStoreOfVersion1IsServedAtOnceAndSurvivesACrashAtAnyStepOfItsMigration(t *testing.T) {
	for seed, config := range []storage.Config{{}, {SpanBytes: 1500, PageBytes: 300, CompactionInputs: 3, CompactionSpans: 1}} {
		g := newGenerator(uint64(seed))
		mem := diskV1()
		before := contents(mem, storeDir)
		config.FS = mem
		s := must(storage.Open(storeDir, config))
		checkContentsV1(t, s)
		checkInspect(t, mem, storeDir)
		equal(t, "files of version 1 after opening", len(filesInVersion1(mem)), len(before))
		for _, disk := range append(g.crashes(mem, func() { migrate(t, s) }), mem.Crash(nil)) {
			config.FS = disk
			recovered := must(storage.Open(storeDir, config))
			checkContentsV1(t, recovered)
			migrate(t, recovered)
			checkContentsV1(t, recovered)
			equalSlices(t, "files of version 1", filesInVersion1(disk), nil, same)
			checkNoOrphans(t, disk, recovered)
			check(recovered.Close())
		}
		check(s.Close())
	}
}

// modelOf returns the model of a store's logs, and no history.
func modelOf(v *storage.View) *model {
	m := &model{logs: map[string]*modelLog{}, clock: v.Clock(), last: v.LastTx(), oldest: v.LastTx() + 1, recording: true}
	for key := range v.Keys("") {
		l := v.Log(key)
		m.logs[key] = &modelLog{options: l.Options(), cutoff: l.Cutoff(), version: l.Version(), entries: collect(l.Oldest(storage.All()))}
	}
	return m
}

func TestStoreOfVersion1AgreesWithModelWhileItMigrates(t *testing.T) {
	eachSeed(t, *seeds/2, func(t *testing.T, g *generator) {
		g.keys = 12
		g.spread = 300
		g.keyFormat = "log/%d"
		r := &modelRun{generator: g, t: t, fs: diskV1()}
		r.open()
		read(r.store, func(v *storage.View) { r.model = modelOf(v) })
		update(r.store, 0, func(b *storage.Batch) { b.TrimHistory(r.model.oldest) })
		r.run(40)
	})
}

func FuzzSegmentV1(f *testing.F)     { fuzzFiles(f, diskV1(), ".seg", codec.HeaderBytes, 41) }
func FuzzTableOfLogsV1(f *testing.F) { fuzzFiles(f, diskV1(), ".logs", codec.HeaderBytes, 5) }
func FuzzHistoryV1(f *testing.F)     { fuzzFiles(f, diskV1(), ".hist", codec.HeaderBytes, 41) }
func FuzzManifestV1(f *testing.F)    { fuzzFiles(f, diskV1(), "", 0, 5) }

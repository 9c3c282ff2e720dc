package storage_test

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func segmentFiles(fsys vfs.FS) map[string]string {
	files := contents(fsys, storeDir)
	maps.DeleteFunc(files, func(path, _ string) bool { return !strings.HasSuffix(path, ".seg") })
	return files
}

// sharedBytes returns how much of some files is in others too, to within a piece.
func sharedBytes(files, others map[string]string) (shared, total int) {
	const piece = 64
	all := strings.Join(slices.Collect(maps.Values(others)), "")
	for _, data := range files {
		for at := 0; at+piece <= len(data); at += 16 * piece {
			total += 16 * piece
			if strings.Contains(all, data[at:at+piece]) {
				shared += 16 * piece
			}
		}
	}
	return shared, total
}

func TestPeriodicCompactionGoesByAgeThroughRestartsAndCopiesUntouchedPages(t *testing.T) {
	const entries = 60_000
	for name, remove := range map[string]func(*storage.Batch){
		"range":  func(b *storage.Batch) { check(b.DeleteRange("log", storage.Range{From: 1000, To: 1600})) },
		"single": func(b *storage.Batch) { check(b.DeleteRange("log", at(1000))) },
		"trim":   func(b *storage.Batch) { check(b.TrimAt("log", 600)) },
		"drop":   func(b *storage.Batch) { check(b.Drop("small")) },
	} {
		t.Run(name, func(t *testing.T) {
			config := scaled
			config.Window = time.Second
			m := openMetered(t, config)
			add(m.Store, "log", 0, numbered(0, entries)...)
			add(m.Store, "small", 0, numbered(0, 3)...)
			add(m.Store, "other", 0, numbered(0, 30)...)
			m.flushAndSettle()
			check(m.Compact())
			before := segmentFiles(m.disk)
			update(m.Store, 0, remove)
			left := size(m.Store, "log")
			passDays := func(days int) {
				for range 4 * days {
					m.now = m.now.Add(6 * time.Hour)
					m.reopen()
					settle(t, m.Store)
				}
			}
			kept := func() (n int) {
				for path := range segmentFiles(m.disk) {
					if before[path] != "" {
						n++
					}
				}
				return n
			}
			passDays(5)
			equal(t, "files kept after five days", kept(), len(before))
			passDays(10)
			equal(t, "files kept after fifteen", kept(), len(before)-1)
			equal(t, "tombstones", m.Tombstones(), 0)
			equal(t, "anti-rows", m.AntiRows(), 0)
			equal(t, "size", size(m.Store, "log"), left)
			if shared, total := sharedBytes(segmentFiles(m.disk), before); shared < total*9/10 || len(before) < 3 {
				t.Errorf("%d of %d bytes in %d files are as they were", shared, total, len(before))
			}
		})
	}
}

func TestSingleDeletesFreeTheirSpace(t *testing.T) {
	const logs = 2000
	config := scaled
	config.L0Limit = 2
	s, _ := openMem(t, config)
	eachLog := func(write func(b *storage.Batch, n int)) {
		for n := range logs {
			update(s, 0, func(b *storage.Batch) { write(b, n) })
			if n%(logs/2) == logs/2-1 {
				check(s.Flush())
			}
		}
		settle(t, s)
	}
	eachLog(func(b *storage.Batch, n int) { must(b.Add(logKey(n), 0, numbered(20*n, 20)...)) })
	before := s.Stats().SegmentBytes
	eachLog(func(b *storage.Batch, n int) {
		for i := range 6 {
			check(b.DeleteRange(logKey(n), at(storage.Timestamp(20*n+3*i))))
		}
	})
	if after := s.Stats().SegmentBytes; after > before*85/100 || s.AntiRows() > logs {
		t.Errorf("%d bytes of %d and %d anti-rows are left", after, before, s.AntiRows())
	}
	equal(t, "size", size(s, logKey(7)), 14)
}

func TestDenseLogsStayWhereTheyLie(t *testing.T) {
	s, _ := openMem(t, scaled)
	for done := 0; done < 400_000; done += 100 {
		add(s, logKey(done/100%2), 0, numbered(done, 100)...)
		add(s, logKey(2+done/100%500), 0, numbered(done, 1)...)
		settle(t, s)
	}
	// Once for the flush, with the quick codec, and once for level 1.
	if stats := s.Stats(); stats.SegmentBytesWritten > 3*stats.SegmentBytes || stats.L1Segments > 4 {
		t.Errorf("after the load: %+v", stats)
	}
}

func TestRetentionFreesSpaceWithoutRewriting(t *testing.T) {
	const (
		logs     = 300
		lifetime = 120 // flushes
	)
	config := scaled
	config.L0Limit = 2
	s, _ := openMem(t, config)
	var full storage.Stats
	for hour := range 3 * lifetime {
		now := epochMillis + storage.Instant(hour)*millis(time.Hour)
		update(s, now, func(b *storage.Batch) {
			b.RecordHistory(false)
			for n := range logs {
				check(b.Alter(logKey(n), storage.Retention{Retain: lifetime * time.Hour}))
				must(b.Add(logKey(n), 0, numbered(int(now)+7*n, 2)...))
			}
		})
		check(s.Flush())
		settle(t, s)
		stats := s.Stats()
		if hour == lifetime {
			full = stats
		}
		if hour > lifetime && (stats.SegmentBytes > full.SegmentBytes*13/10 || stats.L1Segments > 24) {
			t.Fatalf("after %d hours: %+v, and when it was full: %+v", hour, stats, full)
		}
	}
	// Rewriting each run as a fifth of it dies would double this.
	if perLifetime := (s.Stats().SegmentBytesWritten - full.SegmentBytesWritten) / 2; perLifetime > full.SegmentBytesWritten*12/10 {
		t.Errorf("a lifetime takes %d bytes of writing, and the first took %d", perLifetime, full.SegmentBytesWritten)
	}
}

// dropExpiring drops the entries of one log that have a time to live.
type dropExpiring struct{ key string }

func (f dropExpiring) Keep(key string, e storage.Entry) bool {
	return key != f.key || e.Expires == storage.Never
}

func TestCompactionFilterNeverUncoversAnOlderEntry(t *testing.T) {
	s, _ := openMem(t, storage.Config{CompactionFilter: dropExpiring{"log"}, L0Limit: 2})
	want := func(key string, entries int) {
		t.Helper()
		read(s, func(v *storage.View) {
			equal(t, "entries of "+key, len(collect(v.Log(key).Oldest(storage.All()))), entries)
			equal(t, "size of "+key, must(v.Log(key).Count(storage.All())), int64(entries))
		})
	}
	add(s, "log", storage.NoExpiry, numbered(0, 1000)...)
	check(s.Compact())
	// The new versions meet the filter while the old ones are in another run.
	for _, key := range []string{"log", "other"} {
		add(s, key, time.Hour, numbered(0, 10)...)
		check(s.Flush())
	}
	want("log", 1000)
	settle(t, s)
	equal(t, "runs", s.Stats().L1Segments, 2)
	want("log", 990)
	want("other", 10)

	// The filter takes a row whose anti-row is still in memory.
	for ts := range 2 {
		add(s, "log", time.Hour, numbered(2000+ts, 1)...)
		check(s.Flush())
	}
	deleteOne(s, "log", 2000)
	settle(t, s)
	want("log", 990)
	check(s.Compact())
	want("log", 990)
	equal(t, "anti-rows", s.AntiRows(), 0)
}

// exposes reports whether a file has a text, as it is or in anything compressed without a dictionary.
func exposes(file, text string) bool {
	data := []byte(file)
	for at := range data {
		if bytes.Contains(codec.NewDecoder(data[at:]).Decompress(nil), []byte(text)) {
			return true
		}
	}
	return strings.Contains(file, text)
}

func TestCompactErasesWhatIsGone(t *testing.T) {
	// The secret fills so many small logs that it gets into their dictionary.
	const logs = 400
	s, mem := openMem(t, storage.Config{PageBytes: 4096})
	secret := storage.Entry{Timestamp: 5, Value: []byte("hunter2")}
	for n := range logs {
		add(s, logKey(n), storage.NoExpiry, append(numbered(0, 2), secret)...)
	}
	add(s, "hunter2's log", storage.NoExpiry, secret)
	check(s.Compact())
	exposed := func() (kinds []string) {
		for path, data := range contents(mem, storeDir) {
			if exposes(data, "hunter2") {
				kinds = append(kinds, path[strings.Index(path, "."):])
			}
		}
		slices.Sort(kinds)
		return kinds
	}
	equalSlices(t, "files with the secret at first", exposed(), []string{".hist", ".logs", ".seg"}, same)
	update(s, 0, func(b *storage.Batch) {
		for n := range logs {
			check(b.DeleteRange(logKey(n), at(5)))
		}
		check(b.Drop("hunter2's log"))
		b.TrimHistory(b.EndTx() + 1)
	})
	check(s.Compact())
	equalSlices(t, "files with the secret", exposed(), nil, same)
}

func TestSealedMemtablesBoundWhatWaitsForAFlush(t *testing.T) {
	for _, limit := range []int{1, 7} {
		s, _ := openMem(t, storage.Config{MemtableBytes: 1, SealedMemtables: limit})
		for i := range 20 {
			add(s, "log", 0, numbered(i, 1)...)
		}
		equal(t, fmt.Sprint("sealed memtables at a limit of ", limit), s.Stats().SealedMemtables, limit)
	}
}

// fickle refuses the entries of the log "b", but for those that it is asked about at one call.
type fickle struct{ calls, keepsAt int }

func (f *fickle) Keep(key string, _ storage.Entry) bool {
	if key != "b" || f.keepsAt == 0 {
		return true
	}
	f.calls++
	return f.calls == f.keepsAt
}

func TestFilterThatChangesItsMindLeavesOtherLogsAlone(t *testing.T) {
	for keepsAt := 1; keepsAt < 8; keepsAt++ {
		filter := new(fickle)
		m := openMetered(t, storage.Config{SpanBytes: 100, CompactionFilter: filter})
		for _, key := range []string{"a", "b", "c"} {
			add(m.Store, key, 0, numbered(0, 3)...)
		}
		check(m.Compact())
		filter.keepsAt = keepsAt
		m.now = m.now.Add(30 * 24 * time.Hour)
		for must(m.Step()) {
			equal(t, "entries before", newest(m.Store, "a", 10), 3)
			equal(t, "entries after", newest(m.Store, "c", 10), 3)
		}
		checkInspect(t, m.disk, storeDir)
	}
}

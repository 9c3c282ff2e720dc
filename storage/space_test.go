package storage_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// scaled has the default proportions, at a 64th of the size.
var scaled = storage.Config{PageBytes: 4 << 10, MemtableBytes: 512 << 10, SpanBytes: 256 << 10, CompactionBytes: 4 << 20}

// diskUse returns the number and the size of the files whose names have an ending.
func diskUse(fsys vfs.FS, ending string) (files, bytes int) {
	for _, name := range must(fsys.List(storeDir)) {
		if !strings.HasSuffix(name, ending) {
			continue
		}
		if f, err := fsys.OpenRead(storeDir + "/" + name); err == nil { // or else it has just gone
			files++
			bytes += int(must(f.Size()))
			check(f.Close())
		}
	}
	return files, bytes
}

func TestIdleStoreFreesSpace(t *testing.T) {
	const (
		entries = 100_000
		dead    = 90_000
	)
	removals := map[string]func(*storage.Batch){
		"trim":         func(b *storage.Batch) { check(b.Trim("log", entries-dead)) },
		"range delete": func(b *storage.Batch) { check(b.DeleteRange("log", storage.Range{To: dead})) },
		"expiry":       func(b *storage.Batch) { b.Advance(millis(time.Hour)) },
		"retain": func(b *storage.Batch) {
			check(b.Alter("log", storage.Retention{Retain: time.Second}))
			b.Advance(dead + 1000)
		},
	}
	for name, remove := range removals {
		for _, compacted := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/compacted=%t", name, compacted), func(t *testing.T) {
				config := scaled
				config.CheckInterval = time.Millisecond
				s, mem := openMem(t, config)
				for from := 0; from < entries; from += 1000 {
					ttl := time.Hour
					if from >= dead {
						ttl = storage.NoExpiry
					}
					add(s, "log", ttl, numbered(from, 1000)...)
					if from%10_000 == 0 {
						add(s, "log", storage.NoExpiry, numbered(from, 1)...)
					}
				}
				check(s.Flush())
				if compacted {
					check(s.Compact())
				}
				_, before := diskUse(mem, ".seg")
				update(s, 0, remove)
				left := size(s, "log")
				s.Start()
				eventually(t, "80% of the space is free", func() bool {
					_, now := diskUse(mem, ".seg")
					return now <= before/5
				})
				equal(t, "entries left", size(s, "log"), left)
			})
		}
	}
}

func TestFilesStayFew(t *testing.T) {
	const day = 24 * 60 * 60 * 1000
	for name, place := range map[string]func(i int) (key string, ts int){
		"nanoseconds in a log of milliseconds": func(i int) (string, int) { return "log", 1.7e18 + i*1e9 },
		"an entry a day":                       func(i int) (string, int) { return "log", i * day },
		"an entry a day, shuffled":             func(i int) (string, int) { return "log", shuffled(i, 11_000) * day },
		"many small logs":                      func(i int) (string, int) { return logKey(i / 5), shuffled(i, 11_000) * day },
	} {
		t.Run(name, func(t *testing.T) {
			s, mem := openMem(t, scaled)
			for i := range 11_000 { // 30 years
				key, ts := place(i)
				add(s, key, storage.NoExpiry, numbered(ts, 1)...)
				if i%50 == 0 {
					check(s.Flush())
					settle(t, s)
				}
			}
			if files, _ := diskUse(mem, ""); files > 25 {
				t.Errorf("%d files after 220 flushes: %+v", files, s.Stats())
			}
		})
	}
}

func TestBusyWindowIsNotRewrittenOnEveryCompaction(t *testing.T) {
	for name, w := range map[string]workload{
		"one log":             {entries: 300_000, logs: 1, order: shuffled},
		"many logs":           {entries: 300_000, logs: 100, order: ascending},
		"one log, descending": {entries: 300_000, logs: 1, order: descending},
	} {
		t.Run(name, func(t *testing.T) {
			s, _ := openMem(t, scaled)
			for done := 0; done < w.entries; done += 100 {
				entries := numbered(done, 100)
				for i := range entries {
					entries[i].Timestamp = storage.Timestamp(w.order(done+i, w.entries))
				}
				add(s, logKey(done/100%w.logs), storage.NoExpiry, entries...)
				settle(t, s)
			}
			if stats := s.Stats(); stats.SegmentBytesWritten > 6*stats.SegmentBytes || stats.L0Segments >= 8 || stats.L1Segments > 4 {
				t.Errorf("after the load: %+v", stats)
			}
		})
	}
}

func TestHistoryFilesRotateAndGoWhenTrimmed(t *testing.T) {
	for name, config := range map[string]storage.Config{
		"by time": {HistoryWindow: 10 * time.Second},
		"by size": {HistoryFileBytes: 9500},
	} {
		t.Run(name, func(t *testing.T) {
			s, mem := openMem(t, config)
			g := newGenerator(1)
			for i := range 50 { // of a second and a good 1000 bytes each
				value := make([]byte, 1000)
				for k := range value {
					value[k] = byte(g.Uint32())
				}
				advance(s, storage.Instant(i*1000))
				add(s, "log", storage.NoExpiry, storage.Entry{Value: value})
				check(s.Flush())
			}
			filesAfterTrim := func(before storage.TxID) int {
				update(s, 0, func(b *storage.Batch) { b.TrimHistory(before) })
				check(s.Flush())
				read(s, func(v *storage.View) { equal(t, "transactions", len(collect(v.History(0, 0))), int(51-before)) })
				files, _ := diskUse(mem, ".hist")
				return files
			}
			whole := filesAfterTrim(1)
			if whole != 5 && whole != 6 {
				t.Fatalf("%d files for five times the limit", whole)
			}
			read(s, func(v *storage.View) {
				equal(t, "bound for all", must(v.HistoryWithin(1<<20)), 1)
				equal(t, "bound for five transactions", must(v.HistoryWithin(5800)), 46)
			})
			equal(t, "files after a trim within the first", filesAfterTrim(5), whole)
			equal(t, "files after a trim within the third", filesAfterTrim(25), whole-2)
			equal(t, "files after a trim of all", filesAfterTrim(51), 0)
		})
	}
}

package storage_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

const (
	batchEntries = 1000
	epochMillis  = 1_700_000_000_000
)

// samples returns the lines of each *.log file in the directory that LINES names.
func samples() (files [][][]byte) {
	if dir := os.Getenv("LINES"); dir != "" {
		for _, path := range must(filepath.Glob(filepath.Join(dir, "*.log"))) {
			data := must(os.ReadFile(path))
			files = append(files, bytes.FieldsFunc(data, func(r rune) bool { return r == '\n' || r == '\r' }))
		}
	}
	return files
}

// lines are the values of the benchmarks: the samples, or else made-up log lines.
var lines = sync.OnceValue(func() [][]byte {
	all := slices.Concat(samples()...)
	if len(all) > 0 {
		return all
	}
	rng := rand.New(rand.NewPCG(1, 1))
	const format = "INFO gateway.RequestHandler: served GET /api/v2/orders/%d to 10.0.%d.%d " +
		"with status 200 after %d ms, cache=miss region=eu-west"
	for range 30_000 {
		all = append(all, fmt.Appendf(nil, format, rng.IntN(1e6), rng.IntN(4), rng.IntN(256), rng.IntN(300)))
	}
	return all
})

// workload is a bulk load, in which the ith entry is at epochMillis+order(i).
type workload struct {
	entries, logs int
	order         func(i, entries int) int
	ttl           time.Duration
}

func ascending(i, _ int) int        { return i }
func descending(i, entries int) int { return entries - 1 - i }

// shuffled multiplies by a prime, and so visits every number once.
func shuffled(i, entries int) int { return int(uint64(i) * 2654435761 % uint64(entries)) }

func logKey(n int) string { return fmt.Sprint("log:", n) }

func (w workload) load(s *storage.Store) {
	keys := make([]string, w.logs)
	for i := range keys {
		keys[i] = logKey(i)
	}
	values := lines()
	entries := make([]storage.Entry, max(batchEntries/w.logs, 1))
	done := 0
	for done < w.entries {
		update(s, epochMillis, func(b *storage.Batch) {
			for end := done + batchEntries; done < end; done += len(entries) {
				for i := range entries {
					n := w.order(done+i, w.entries)
					entries[i] = storage.Entry{Timestamp: storage.Timestamp(epochMillis + n), Value: values[n%len(values)]}
				}
				must(b.Add(keys[done/len(entries)%w.logs], w.ttl, entries...))
			}
		})
	}
}

func openDisk(b *testing.B) *storage.Store {
	s := must(storage.Open(b.TempDir(), storage.Config{StallTimeout: time.Minute}))
	b.Cleanup(func() { _ = s.Abandon() })
	return s
}

// loaded returns a store at rest that holds a workload.
func loaded(b *testing.B, w workload) *storage.Store {
	s := openDisk(b)
	s.Start()
	w.load(s)
	check(s.Flush())
	s.Stop()
	return s
}

func reportPerEntry(b *testing.B, entries int) {
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*entries), "ns/entry")
}

// cpuTime counts the background work too, and not the waits for the disk.
func cpuTime() time.Duration {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func BenchmarkLoad(b *testing.B) {
	run := func(name string, w workload, history bool) {
		b.Run(fmt.Sprintf("%s/entries=%d/logs=%d/history=%t", name, w.entries, w.logs, history), func(b *testing.B) {
			lines()
			var stats storage.Stats
			start := cpuTime()
			for b.Loop() {
				s := openDisk(b)
				update(s, epochMillis, func(batch *storage.Batch) { batch.RecordHistory(history) })
				s.Start()
				w.load(s)
				check(s.Close())
				stats = s.Stats()
			}
			reportPerEntry(b, w.entries)
			b.ReportMetric(float64(cpuTime()-start)/float64(b.N*w.entries), "cpu-ns/entry")
			b.ReportMetric(float64(stats.SegmentBytesWritten)/float64(stats.SegmentBytes), "written/kept")
		})
	}
	for _, entries := range []int{2e6, 20e6} {
		for _, logs := range []int{1, 1000} {
			run("ascending", workload{entries: entries, logs: logs, order: ascending}, false)
			run("ascending", workload{entries: entries, logs: logs, order: ascending}, true)
			run("descending", workload{entries: entries, logs: logs, order: descending}, true)
			run("shuffled", workload{entries: entries, logs: logs, order: shuffled}, true)
		}
	}
}

func newestTen(s *storage.Store, key string) int { return newest(s, key, 10) }

func newest(s *storage.Store, key string, limit int) (found int) {
	v := must(s.View())
	defer v.Close()
	for _, err := range v.Log(key).Newest(storage.All()) {
		check(err)
		found++
		if found == limit {
			break
		}
	}
	return found
}

func BenchmarkRead(b *testing.B) {
	for _, entries := range []int{2e6, 20e6} {
		b.Run(fmt.Sprint("entries=", entries), func(b *testing.B) {
			s := loaded(b, workload{entries: entries, logs: 1, order: ascending})
			key := logKey(0)
			scan := func(from, count int) (found int) {
				read(s, func(v *storage.View) {
					start := storage.Timestamp(epochMillis + from)
					for _, err := range v.Log(key).Oldest(storage.Range{From: start, To: start + storage.Timestamp(count)}) {
						check(err)
						found++
					}
				})
				return found
			}
			measure(b, "newest-10", 10, func(int) int { return newestTen(s, key) })
			measure(b, "size", entries, func(int) int { return int(size(s, key)) })
			measure(b, "point", 1, func(i int) int { return scan(shuffled(i, entries), 1) })
			measure(b, "scan-50000-cached", 50_000, func(int) int { return scan(0, 50_000) })
			measure(b, "scan-all", entries, func(int) int { return scan(0, entries) })
		})
	}
}

// measure times a query, and checks its answers.
func measure(b *testing.B, name string, want int, query func(i int) int) {
	b.Run(name, func(b *testing.B) {
		b.ReportAllocs()
		for i := 0; b.Loop(); i++ {
			equal(b, name, query(i), want)
		}
	})
}

func BenchmarkBehindAMillionDeadEntries(b *testing.B) {
	const dead = 1_000_000
	for _, death := range []string{"deleted", "expired"} {
		for name, order := range map[string]func(int, int) int{"ascending": ascending, "shuffled": shuffled} {
			b.Run(death+"/"+name, func(b *testing.B) {
				s := openDisk(b)
				key := logKey(0)
				add(s, key, storage.NoExpiry, numbered(0, 10)...)
				workload{entries: dead, logs: 1, order: order, ttl: time.Hour}.load(s)
				if death == "expired" {
					advance(s, epochMillis+millis(time.Hour))
				} else {
					update(s, 0, func(batch *storage.Batch) { check(batch.DeleteRange(key, storage.Range{From: 10, OpenTo: true})) })
				}
				measure(b, "newest-10", 10, func(int) int { return newestTen(s, key) })
				measure(b, "size", 10, func(int) int { return int(size(s, key)) })
			})
		}
	}
}

func BenchmarkFindTransaction(b *testing.B) {
	for _, count := range []int{1e6, 10e6} {
		b.Run(fmt.Sprint("transactions=", count), func(b *testing.B) {
			s := openDisk(b)
			values := lines()
			s.Start()
			done := 0
			for done < count {
				update(s, 0, func(batch *storage.Batch) {
					for end := done + batchEntries; done < end; done++ {
						batch.Advance(storage.Instant(epochMillis + done))
						entry := storage.Entry{Timestamp: storage.Timestamp(done), Value: values[done%len(values)]}
						must(batch.Add("log", storage.DefaultTTL, entry))
					}
				})
			}
			check(s.Flush())
			s.Stop()
			v := must(s.View())
			defer v.Close()
			first := func(from storage.TxID, since storage.Instant) int {
				for tx, err := range v.History(from, since) {
					return int(must(tx, err).ID)
				}
				return 0
			}
			measure(b, "by-t", 1, func(i int) int {
				return first(storage.TxID(shuffled(i, count)+1), 0) - shuffled(i, count)
			})
			measure(b, "by-instant", 1, func(i int) int {
				return first(0, storage.Instant(epochMillis+shuffled(i, count))) - shuffled(i, count)
			})
		})
	}
}

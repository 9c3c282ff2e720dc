package storage_test

import (
	"fmt"
	"iter"
	"math"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

func TestEntryGivenATimeToLiveStaysGone(t *testing.T) {
	// The bits of plan say whether each of three stages is compacted or just flushed.
	for plan := range 8 {
		s, mem := openMem(t, storage.Config{})
		stage := func(n int, want int64) {
			check(s.Flush())
			if plan>>n&1 == 1 {
				check(s.Compact())
			}
			settle(t, s)
			check(s.Close())
			s = must(storage.Open(storeDir, storage.Config{FS: mem}))
			equal(t, fmt.Sprintf("plan %03b, stage %d: size", plan, n), size(s, "log"), want)
			read(s, func(v *storage.View) {
				equal(t, "entries", len(collect(v.Log("log").Oldest(storage.All()))), int(want))
			})
		}
		add(s, "log", storage.NoExpiry, numbered(0, 100)...)
		stage(0, 100)
		add(s, "log", time.Second, numbered(50, 1)...)
		stage(1, 100)
		advance(s, 1000)
		stage(2, 99)
		check(s.Compact())
		equal(t, "size at the end", size(s, "log"), 99)
		check(s.Close())
	}
}

// Pages alternate between two stores with different settings, while entries come
// and go all around. Each original has its own expiry, by which it is told apart.
func TestPagingThroughTiesGivesEachEntryOnce(t *testing.T) {
	const (
		ties = 10_000
		at   = 500
	)
	for _, c := range []struct{ duplicates, reverse bool }{{false, false}, {false, true}, {true, false}, {true, true}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			small, _ := openMem(t, storage.Config{PageBytes: 300, MemtableBytes: 50_000, SpanBytes: 10_000, L0Limit: 3})
			large, _ := openMem(t, storage.Config{})
			stores := []*storage.Store{small, large}
			g := newGenerator(1)
			insert := func(now int, ttl time.Duration, n int) {
				e := storage.Entry{Timestamp: at, Value: []byte("the same")}
				if !c.duplicates {
					e.Value = fmt.Append(nil, n)
				}
				for _, s := range stores {
					update(s, storage.Instant(now), func(b *storage.Batch) {
						check(b.Create("log", storage.Options{Duplicates: c.duplicates}))
						must(b.Add("log", ttl, e))
						must(b.Add("log", storage.NoExpiry, numbered(at-1+n%2*2, 1)...))
						check(b.DeleteRange("log", storage.Range{From: at + 1, OpenTo: true}))
					})
				}
			}
			for i := range ties {
				insert(0, time.Hour+time.Duration(i)*time.Millisecond, 2*i)
			}
			seen := make([]int, ties)
			q := storage.PageQuery{Range: storage.All(), Reverse: c.reverse, MaxEntries: 7}
			for n := 0; n == 0 || q.After != nil; n++ {
				read(stores[n%2], func(v *storage.View) {
					page, cursor, err := v.Log("log").Page(q)
					check(err)
					for _, e := range page {
						if i := e.Expires - millis(time.Hour); i >= 0 && i < ties {
							seen[i]++
						}
					}
					q.After = cursor
				})
				insert(n, time.Duration(1+g.IntN(500))*time.Millisecond, 2*g.IntN(ties)+1)
				must(small.Step())
			}
			if i := slices.IndexFunc(seen, func(n int) bool { return n != 1 }); i >= 0 {
				t.Errorf("entry %d came %d times", i, seen[i])
			}
		})
	}
}

func TestTrimFindsTheNthNewestOfALongLog(t *testing.T) {
	s, _ := openMem(t, scaled)
	add(s, "log", storage.NoExpiry, numbered(0, 20_000)...)
	check(s.Flush())
	for _, keep := range []int{19_990, 10_000, 1000, 10} {
		update(s, 0, func(b *storage.Batch) {
			check(b.Trim("log", uint64(keep)))
			equal(t, "cutoff", b.View().Log("log").Cutoff(), storage.Timestamp(20_000-keep))
		})
	}
}

func TestDeadEntriesAreSkippedWithoutReadingThem(t *testing.T) {
	for name, kill := range map[string]func(*storage.Batch){
		"deleted": func(b *storage.Batch) { check(b.DeleteRange("log", storage.Range{From: 10, OpenTo: true})) },
		"expired": func(b *storage.Batch) { b.Advance(1000) },
	} {
		s, _ := openMem(t, scaled)
		add(s, "log", storage.NoExpiry, numbered(0, 10)...)
		add(s, "log", time.Second, numbered(10, 100_000)...)
		check(s.Flush())
		update(s, 0, kill)
		equal(t, name+": newest", newestTen(s, "log"), 10)
		equal(t, name+": size", size(s, "log"), 10)
		if loads := s.Stats().CacheMisses; loads > 4 {
			t.Errorf("%s: %d blocks were read for one page, its catalog, its index and its record", name, loads)
		}
	}
}

// The scan and its read-ahead may both load a page, hence the factors of two.
func TestScanReadsAheadNeitherFarNorIntoDeadPages(t *testing.T) {
	const (
		pages    = 2000
		live     = 200
		catalogs = 16
	)
	orders := []func(storage.Log, storage.Range) iter.Seq2[storage.Entry, error]{storage.Log.Oldest, storage.Log.Newest}
	for _, wanted := range []int{10, live} {
		for _, order := range orders {
			s, _ := openMem(t, storage.Config{PageBytes: 1})
			for i, e := range numbered(0, pages) {
				add(s, "log", time.Duration(i%(pages/live))*time.Millisecond, e)
			}
			check(s.Flush())
			advance(s, 1000)
			seen := 0
			read(s, func(v *storage.View) {
				for e, err := range order(v.Log("log"), storage.All()) {
					equal(t, "expiry", must(e, err).Expires, storage.Never)
					runtime.Gosched()
					seen++
					if seen == wanted {
						break
					}
				}
			})
			equal(t, "entries", seen, wanted)
			if loads := s.Stats().CacheMisses; loads > int64(2*min(2*wanted, live)+catalogs) {
				t.Errorf("%d blocks were read for %d pages", loads, wanted)
			}
		}
	}
}

func TestOutlivesIsWhenTheCutoffPasses(t *testing.T) {
	g := newGenerator(1)
	for range 10_000 {
		l := modelLog{options: storage.Options{Unit: storage.Unit(g.IntN(4)), Signed: g.oneIn(2)}}
		l.options.Retain = time.Duration(1+g.IntN(5000)) * time.Millisecond
		at := storage.Instant(g.Int64N(pick[int64](g, 5000, 1e12, math.MaxInt64/2)) * pick[int64](g, 1, -1))
		equal(t, fmt.Sprintf("%+v: timestamp at %d", l.options, at), l.options.TimestampAt(at), l.timestampAt(at))

		ts := l.timestampAt(at%1e12) + storage.Timestamp(g.IntN(2000))
		passes := l.options.Outlives(ts) - millis(l.options.Retain)
		if l.compare(l.timestampAt(passes-1), ts) > 0 || l.compare(l.timestampAt(passes), ts) <= 0 {
			t.Fatalf("%+v: the cutoff does not pass %d at %d", l.options, ts, passes)
		}
	}
}

package storage_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

const dayMillis = 24 * 60 * 60 * 1000

// rooms is a load of many small logs: each entry is a transaction on a random one.
type rooms struct {
	logs, entries int
	// The timestamps rise evenly over so many milliseconds.
	millis int
}

// load calls between, if set, after each batch.
func (r rooms) load(s *storage.Store, between func()) {
	rng := rand.New(rand.NewPCG(1, 1))
	values := lines()
	for done := 0; done < r.entries; done += batchEntries {
		update(s, epochMillis, func(b *storage.Batch) {
			for i := done; i < min(done+batchEntries, r.entries); i++ {
				e := storage.Entry{Timestamp: r.timestamp(i), Value: values[rng.IntN(len(values))]}
				must(b.Add(logKey(rng.IntN(r.logs)), storage.DefaultTTL, e))
				b.EndTx()
			}
		})
		if between != nil {
			between()
		}
	}
}

func (r rooms) timestamp(i int) storage.Timestamp {
	return storage.Timestamp(epochMillis + i*r.millis/r.entries)
}

func BenchmarkRooms(b *testing.B) {
	r := rooms{logs: 100_000, entries: 3_000_000, millis: 90 * dayMillis}
	s := openDisk(b)
	s.Start()
	b.Run("load", func(b *testing.B) {
		start := cpuTime()
		for b.Loop() {
			r.load(s, nil)
		}
		reportPerEntry(b, r.entries)
		b.ReportMetric(float64(cpuTime()-start)/float64(b.N*r.entries), "cpu-ns/entry")
	})
	// The store is idle once a few seconds have passed without a compaction.
	for steps := int64(-1); steps != s.Stats().Compactions; time.Sleep(6 * time.Second) {
		steps = s.Stats().Compactions
	}
	b.Logf("%+v", s.Stats())
	measure(b, "newest-20", 1, func(i int) int { return min(newest(s, logKey(shuffled(i, r.logs)), 20), 1) })
	measure(b, "count-30-days", 1, func(i int) (found int) {
		read(s, func(v *storage.View) {
			log := v.Log(logKey(shuffled(i, r.logs)))
			if must(log.Count(storage.Range{From: r.timestamp(r.entries / 3 * 2), OpenTo: true})) <= must(log.Count(storage.All())) {
				found = 1
			}
		})
		return found
	})
}

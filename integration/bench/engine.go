package main

import (
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/tidelogdb/tidelog/storage"
)

// An engine is an open store, in this process, without a write-ahead log.
type engine interface {
	add(key string, entries []entry) error
	flush() error
	scan(check *checker) error
	close() error
}

// An opener starts compactions only for writing, so that none competes with a scan.
type opener func(dir string, writing bool) (engine, error)

var engines = []struct {
	name, title string
	open        opener
}{
	{"pebble", "Pebble", openPebble},
	// Pebble keeps no history, so this is the one that the target is for.
	{"tidelog", "tidelog", storageOpener(false)},
	{"tidelog-history", "tidelog with history", storageOpener(true)},
}

// An engineRun has a rate for each round, and the bytes left by the last.
type engineRun struct {
	loads, scans []float64
	bytes        int64
}

func engineCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	entries := countFlag(flags, "entries", 4e6, batchEntries, "load `N` entries")
	logs := countFlag(flags, "logs", 4, 1, "spread the batches over `N` logs")
	rounds := countFlag(flags, "rounds", 3, 1, "measure everything `N` times")
	return func(ctx context.Context, b *bench) error {
		runs := make([]engineRun, len(engines))
		for round := 1; round <= *rounds; round++ {
			for i, e := range engines {
				progressf("round %d  %s", round, e.name)
				if err := runs[i].measure(ctx, b, fmt.Sprintf("%s-%d", e.name, round), e.open, *entries, *logs); err != nil {
					return fmt.Errorf("%s: %w", e.name, err)
				}
			}
		}
		fmt.Printf("Medians of %d × %s entries in %d logs; %s.\n", *rounds, asCount(float64(*entries)), *logs, b.conditions())
		fmt.Println("Scans follow a reopening: the engine's cache is empty, and the system's is warm.")
		printHeader("Engine", "Load through flush", "Scan from disk", "On disk")
		for i, r := range runs {
			printRow(engines[i].title, asRate(median(r.loads)), asRate(median(r.scans)), asBytes(float64(r.bytes)))
		}
		startTargetTable()
		b.checkRatio("Load through flush, against Pebble", median(runs[1].loads), median(runs[0].loads), asRate, atLeast(3))
		b.checkRatio("Scan from disk, against Pebble", median(runs[1].scans), median(runs[0].scans), asRate, atLeast(3))
		return nil
	}
}

func (r *engineRun) measure(ctx context.Context, b *bench, label string, open opener, entries, logs int) error {
	s, err := b.newSite()
	if err != nil {
		return err
	}
	defer s.close()
	all := make([]series, logs)
	sizes := make([]int, logs)
	for i := range all {
		all[i] = b.series(fmt.Sprint("log-", i))
	}
	phase := func(name string, writing bool, rates *[]float64, work func(engine) error) error {
		e, err := open(s.dir, writing)
		if err != nil {
			return err
		}
		runtime.GC()
		err = b.profiledHere(name+"-"+label, func() error {
			took, err := timed(func() error { return work(e) })
			*rates = append(*rates, float64(entries)/took.Seconds())
			return err
		})
		return errors.Join(err, e.close())
	}
	if err := phase("load", true, &r.loads, func(e engine) error {
		batch := make([]entry, batchEntries)
		for n := range entries / batchEntries {
			i := n % logs
			if err := errors.Join(ctx.Err(), e.add(all[i].key, all[i].fill(batch, sizes[i]))); err != nil {
				return err
			}
			sizes[i] += batchEntries
		}
		return e.flush()
	}); err != nil {
		return err
	}
	files, err := measureFiles(s.dir, anyFile)
	if err != nil {
		return err
	}
	r.bytes = files.bytes
	return phase("scan", false, &r.scans, func(e engine) (err error) {
		for i := 0; i < logs && err == nil; i++ {
			check := all[i].oldest(0, sizes[i])
			err = errors.Join(ctx.Err(), check.result(e.scan(check)))
		}
		return err
	})
}

// profiledHere runs work and, if asked to, profiles this process meanwhile.
func (b *bench) profiledHere(name string, work func() error) error {
	if *b.profileDir == "" {
		return work()
	}
	file, err := os.Create(filepath.Join(*b.profileDir, name+".prof"))
	if err != nil {
		return err
	}
	if err = pprof.StartCPUProfile(file); err == nil {
		err = work()
		pprof.StopCPUProfile()
	}
	return errors.Join(err, file.Close())
}

type storageEngine struct {
	store   *storage.Store
	history bool
	batch   []storage.Entry
}

func storageOpener(history bool) opener {
	return func(dir string, writing bool) (engine, error) {
		store, err := storage.Open(dir, storage.Config{StallTimeout: time.Minute})
		if err == nil && writing {
			store.Start()
		}
		return &storageEngine{store: store, history: history}, err
	}
}

func (e *storageEngine) add(key string, entries []entry) error {
	e.batch = e.batch[:0]
	for _, added := range entries {
		e.batch = append(e.batch, storage.Entry{Timestamp: storage.Timestamp(added.Timestamp), Value: added.Value})
	}
	return e.store.Update(epochMillis, func(b *storage.Batch) error {
		b.RecordHistory(e.history)
		_, err := b.Add(key, storage.DefaultTTL, e.batch...)
		return err
	})
}

func (e *storageEngine) scan(check *checker) error {
	view, err := e.store.View()
	if err != nil {
		return err
	}
	defer view.Close()
	for found, err := range view.Log(check.key).Oldest(storage.All()) {
		if err != nil {
			return err
		}
		checkEntry(check, uint64(found.Timestamp), found.Value)
	}
	return nil
}

func (e *storageEngine) flush() error { return e.store.Flush() }
func (e *storageEngine) close() error { return e.store.Close() }

// pebbleEngine has the memtable, cache and block sizes of tidelog's defaults, which
// suit this load far better than its own.
type pebbleEngine struct{ db *pebble.DB }

func openPebble(dir string, writing bool) (engine, error) {
	same := storage.Config{}.WithDefaults()
	options := &pebble.Options{
		DisableWAL:                  true,
		FormatMajorVersion:          pebble.FormatNewest,
		Logger:                      quietLogger{pebble.DefaultLogger},
		MemTableSize:                uint64(same.MemtableBytes),
		MemTableStopWritesThreshold: 5,
		CacheSize:                   same.CacheBytes,
		L0CompactionThreshold:       same.L0Limit,
		L0StopWritesThreshold:       1000,
		DisableAutomaticCompactions: !writing,
	}
	options.Levels[0].BlockSize = same.PageBytes // deeper levels inherit it
	db, err := pebble.Open(dir, options)
	return pebbleEngine{db}, err
}

type quietLogger struct{ pebble.Logger }

func (quietLogger) Infof(string, ...any) {}

func (e pebbleEngine) add(key string, entries []entry) error {
	batch := e.db.NewBatch()
	prefix := append(make([]byte, 0, len(key)+1+stampBytes), key+"/"...)
	defer batch.Close()
	for _, added := range entries {
		if err := batch.Set(binary.BigEndian.AppendUint64(prefix, added.Timestamp), added.Value, nil); err != nil {
			return err
		}
	}
	return batch.Commit(pebble.NoSync)
}

func (e pebbleEngine) scan(check *checker) error {
	pairs, err := e.db.NewIter(&pebble.IterOptions{LowerBound: []byte(check.key + "/"), UpperBound: []byte(check.key + "0")})
	if err != nil {
		return err
	}
	for more := pairs.First(); more; more = pairs.Next() {
		checkEntry(check, binary.BigEndian.Uint64(pairs.Key()[len(check.key)+1:]), pairs.Value())
	}
	return pairs.Close()
}

func (e pebbleEngine) flush() error { return e.db.Flush() }
func (e pebbleEngine) close() error { return e.db.Close() }

package main

import (
	"context"
	"fmt"
	"time"
)

// A store is a running system, seen through one of its clients.
type store interface {
	// write returns when the system has acknowledged all entries.
	write(ctx context.Context, key string, entries []entry) error
	// newest shows the checker a log's newest entries, or is errors.ErrUnsupported.
	newest(ctx context.Context, check *checker) error
	// scan shows the checker a whole log, oldest first.
	scan(ctx context.Context, check *checker) error
	close()
}

const (
	batchEntries = 1000
	maxWorkers   = 64
)

// A workload writes if it has a batch size, and else reads.
type workload struct {
	name, title string
	workers     int
	batch       int
	// newest is how many entries a read takes, or 0 for the whole log.
	newest int
}

func (w workload) String() string { return w.name }

var (
	oneWriter   = workload{name: "write-1", title: "1 writer", workers: 1, batch: 1}
	manyWriters = workload{name: "write-64", title: "64 writers, one entry a call", workers: maxWorkers, batch: 1}
	newestTen   = workload{name: "newest", title: "64 readers, newest 10", workers: maxWorkers, newest: 10}
	wholeScan   = workload{name: "scan", title: "Scan of a log", workers: 1}
	bulkWriters = workload{name: "batch", title: "4 writers, batches of 1,000", workers: 4, batch: batchEntries}

	// The bulk load is last, so that no other workload pays for its compactions.
	workloads = []workload{oneWriter, manyWriters, newestTen, wholeScan, bulkWriters}
)

// A trial runs workloads on one store.
type trial struct {
	*bench
	store store
	// leader is nil unless the store is tidelog. The label names its profiles.
	leader   *node
	label    string
	duration time.Duration
	// readEntries is the size of the log that reads go to.
	readEntries int
	loaded      bool
}

func (t *trial) run(ctx context.Context, w workload) (sample, error) {
	if w.batch > 0 {
		return t.write(ctx, w)
	}
	return t.read(ctx, w)
}

func (t *trial) drive(ctx context.Context, w workload, units int, call func(context.Context, int) error) (s sample, err error) {
	err = t.profiled(ctx, t.leader, w.name+"-"+t.label, t.duration, func() error {
		s, err = drive(ctx, w.workers, units, t.duration, call)
		return err
	})
	return s, err
}

// write gives each writer a log of its own, and then reads all of them back.
func (t *trial) write(ctx context.Context, w workload) (sample, error) {
	logs := make([]series, w.workers)
	batches := make([][]entry, w.workers)
	written := make([]int, w.workers)
	for i := range logs {
		logs[i] = t.series(fmt.Sprintf("%s-%d", w.name, i))
		batches[i] = make([]entry, w.batch)
	}
	s, err := t.drive(ctx, w, w.batch, func(ctx context.Context, i int) error {
		batch := logs[i].fill(batches[i], written[i])
		written[i] += len(batch)
		return t.store.write(ctx, logs[i].key, batch)
	})
	ctx, cancel := context.WithTimeout(ctx, waitTimeout+t.duration)
	defer cancel()
	for i := 0; i < len(logs) && err == nil; i++ {
		check := logs[i].oldest(0, written[i])
		err = check.result(t.store.scan(ctx, check))
	}
	return s, err
}

// read checks every reply.
func (t *trial) read(ctx context.Context, w workload) (sample, error) {
	log := t.series("read")
	if !t.loaded {
		if err := t.fill(ctx, log); err != nil {
			return sample{}, err
		}
		t.loaded = true
	}
	if w.newest > 0 {
		return t.drive(ctx, w, 1, func(ctx context.Context, _ int) error {
			check := log.newest(w.newest, t.readEntries)
			return check.result(t.store.newest(ctx, check))
		})
	}
	return t.drive(ctx, w, t.readEntries, func(ctx context.Context, _ int) error {
		check := log.oldest(0, t.readEntries)
		return check.result(t.store.scan(ctx, check))
	})
}

func (t *trial) fill(ctx context.Context, log series) (err error) {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	batch := make([]entry, batchEntries)
	for from := 0; from < t.readEntries && err == nil; from += batchEntries {
		err = t.store.write(ctx, log.key, log.fill(batch, from))
	}
	return err
}

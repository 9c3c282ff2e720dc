// Package load puts a cluster under writers and readers, and measures their calls.
package load

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidelogdb/tidelog/client"
)

// A Plan describes a load. Each writer has a log of its own, which readers share.
type Plan struct {
	// Prefix starts the key of each log. No such log may exist yet.
	Prefix            string
	Writers, Readers  int
	Batch, ValueBytes int
	NewestEntries     int
	Duration          time.Duration
}

// Stats sum up the calls of one kind.
type Stats struct {
	Calls, Entries     int64
	P50, P90, P99, Max time.Duration
}

// A Result is what a load achieved.
type Result struct {
	Elapsed       time.Duration
	Writes, Reads Stats
}

// logs returns one log even without writers, for the readers.
func (p Plan) logs(db *client.Client) []client.Log[uint64] {
	logs := make([]client.Log[uint64], max(p.Writers, 1))
	for i := range logs {
		logs[i] = db.Log(p.Prefix + strconv.Itoa(i))
	}
	return logs
}

const writeGrace = 5 * time.Second

type run struct {
	Plan
	logs          []client.Log[uint64]
	values        [][]byte
	start         uint64 // the timestamp of each log's first entry
	sizes         []int
	writes, reads histogram
	end           time.Time
}

// Run makes calls for the plan's duration, and checks each read and then the size of
// each log. It ends at the first failure. Whatever the outcome, Drop should follow.
func (p Plan) Run(ctx context.Context, db *client.Client) (Result, error) {
	r := &run{Plan: p, logs: p.logs(db), values: makeValues(p.ValueBytes), start: uint64(time.Now().UnixMilli())}
	r.sizes = make([]int, len(r.logs))
	// Writes in flight outlast an interrupt for a while: an abandoned one could land
	// after Drop, and bring its log back.
	writing, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(writeGrace, abandon) })
	defer stop()
	// The checks count on every entry staying, whatever rule matches the keys.
	var none time.Duration
	noLimits := client.Alteration{TTL: &none, Retain: &none, MaxLen: new(uint64(0)), MaxAhead: &none}
	create := func(i int) error { return r.logs[i].CreateWith(writing, client.LogOptions{}, noLimits) }
	if err := forEach(ctx, len(r.logs), create); err != nil {
		return Result{}, err
	}
	if p.Readers > 0 {
		// Every read then finds as many entries as it asks for.
		fill := func(i int) error { return r.write(writing, i, make([]client.Entry[uint64], p.NewestEntries)) }
		if err := forEach(ctx, len(r.logs), fill); err != nil {
			return Result{}, err
		}
	}
	start := time.Now()
	r.end = start.Add(p.Duration)
	group, running := errgroup.WithContext(ctx)
	for i := range p.Writers {
		batch := make([]client.Entry[uint64], p.Batch)
		write := func() error { return r.write(writing, i, batch) }
		group.Go(func() error { return r.repeat(running, &r.writes, write) })
	}
	for i := range p.Readers {
		read := func() error { return r.read(running, i%len(r.logs)) }
		group.Go(func() error { return r.repeat(running, &r.reads, read) })
	}
	if err := group.Wait(); err != nil {
		return Result{}, err
	}
	result := Result{time.Since(start), r.writes.stats(p.Batch), r.reads.stats(p.NewestEntries)}
	return result, forEach(ctx, len(r.logs), func(i int) error {
		size, err := r.logs[i].Size(ctx)
		if err == nil && size != int64(r.sizes[i]) {
			return fmt.Errorf("%s holds %d entries, but %d were written", r.logs[i].Key(), size, r.sizes[i])
		}
		return err
	})
}

// Drop removes the plan's logs.
func (p Plan) Drop(ctx context.Context, db *client.Client) error {
	logs := p.logs(db)
	return forEach(ctx, len(logs), func(i int) error { return logs[i].Drop(ctx) })
}

// forEach makes n calls, some at a time, and starts no more after one has failed.
func forEach(ctx context.Context, n int, call func(i int) error) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(64)
	for i := range n {
		group.Go(func() error {
			if err := running.Err(); err != nil {
				return err
			}
			return call(i)
		})
	}
	return group.Wait()
}

// repeat makes at least one call.
func (r *run) repeat(ctx context.Context, times *histogram, call func() error) error {
	start := time.Now()
	for ctx.Err() == nil {
		if err := call(); err != nil {
			return err
		}
		now := time.Now()
		times.add(now.Sub(start))
		start = now
		if now.After(r.end) {
			return nil
		}
	}
	return ctx.Err()
}

func (r *run) value(log int, ts uint64) []byte {
	return r.values[(uint64(log)*1009+ts)%uint64(len(r.values))]
}

func (r *run) write(ctx context.Context, log int, batch []client.Entry[uint64]) error {
	for i := range batch {
		ts := r.start + uint64(r.sizes[log]+i)
		batch[i] = client.Entry[uint64]{Timestamp: ts, Value: r.value(log, ts)}
	}
	r.sizes[log] += len(batch)
	_, err := r.logs[log].Add(ctx, batch...)
	return err
}

func (r *run) read(ctx context.Context, log int) error {
	entries, err := r.logs[log].Newest(ctx, r.NewestEntries)
	if err != nil {
		return err
	}
	if len(entries) != r.NewestEntries {
		return fmt.Errorf("%s gave %d of its newest %d entries", r.logs[log].Key(), len(entries), r.NewestEntries)
	}
	for i, e := range entries {
		if e.Timestamp != entries[0].Timestamp-uint64(i) || !bytes.Equal(e.Value, r.value(log, e.Timestamp)) {
			return fmt.Errorf("%s gave an entry at %d that does not belong there", r.logs[log].Key(), e.Timestamp)
		}
	}
	return nil
}

func (h *histogram) stats(entriesPerCall int) Stats {
	calls := h.count.Load()
	return Stats{calls, calls * int64(entriesPerCall), h.quantile(0.5), h.quantile(0.9), h.quantile(0.99), h.quantile(1)}
}

// makeValues cuts a few MiB of log-like text into values, which compress as logs do.
func makeValues(size int) [][]byte {
	rng := rand.New(rand.NewPCG(1, 1))
	values := make([][]byte, min(max(4<<20/size, 4), 1<<15))
	for i := range values {
		for len(values[i]) < size {
			values[i] = fmt.Appendf(values[i], "%d INFO gateway: served GET /api/v2/orders/%d to 10.0.%d.%d "+
				"with status 200 after %d ms, cache=miss region=eu-west agent=shop/4.2 ",
				rng.IntN(100), rng.IntN(1e6), rng.IntN(4), rng.IntN(256), rng.IntN(300))
		}
		values[i] = values[i][:size]
	}
	return values
}

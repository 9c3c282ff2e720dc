package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"
)

// A baseline holds the measurements of a node that took an ascending load.
type baseline struct {
	load                     time.Duration
	loadMemory, streamMemory int64
	settled                  stats
	// costs are median times, by the names in operations.
	costs map[string]time.Duration
}

const (
	opNewest  = "GET key 10"
	opSize    = "SIZE"
	opAt      = "AT"
	opRange   = "RANGE of 100 entries"
	opDelete  = "DELRANGE of a thousandth"
	opRestart = "Restart"
)

var operations = []string{opNewest, opSize, opAt, opRange, opDelete, opRestart}

func (r *scaleRun) baseline(ctx context.Context, entries int) (*baseline, error) {
	if b := r.baselines[entries]; b != nil {
		return b, nil
	}
	b := &baseline{costs: map[string]time.Duration{}}
	log := r.series("log")
	r.baselines[entries] = b
	return b, r.withNode(ctx, func(n *node) (err error) {
		if b.loadMemory, err = n.peakMemory(func() (err error) {
			if b.load, err = r.loadProfiled(ctx, n, "ascending", log, entries, ascending); err == nil {
				b.settled, err = n.settle(ctx)
			}
			return err
		}); err != nil {
			return err
		}
		if b.streamMemory, err = n.peakMemory(func() error { return streamSlowly(ctx, n, log, entries) }); err != nil {
			return err
		}
		if err := n.withConn(ctx, func(c *conn) error { return b.timeReads(c, log, entries) }); err != nil {
			return err
		}
		if b.costs[opRestart], err = n.timeRestarts(ctx, 3, func(c *conn) error {
			return c.read(log.newest(10, entries), "TLOG", "GET", log.key, "10")
		}); err != nil {
			return err
		}
		return n.withConn(ctx, func(c *conn) error { return b.timeDeletes(c, log, entries) })
	})
}

// streamSlowly reads a whole log in one reply. It first stalls for as long as a
// server that did not wait for it would need to pile up a good part.
func streamSlowly(ctx context.Context, n *node, log series, entries int) error {
	stall := min(time.Duration(entries)*time.Microsecond/4, 5*time.Second)
	return n.withConn(ctx, func(c *conn) error {
		return c.readSlowly(log.oldest(0, entries), func(seen int) {
			if seen == 0 {
				_ = sleep(ctx, stall) // the connection ends with ctx too
			} else if seen%50_000 == 0 {
				time.Sleep(20 * time.Millisecond)
			}
		}, "TLOG", "RANGE", log.key, "-", "+")
	})
}

func (b *baseline) time(name string, calls int, call func(i int) error) error {
	times, err := timeCalls(calls, call)
	b.costs[name] = median(times)
	return err
}

func (b *baseline) timeReads(c *conn, log series, entries int) error {
	const (
		calls  = 1000
		narrow = 100
	)
	rng := rand.New(rand.NewPCG(1, uint64(entries)))
	for name, read := range map[string]func(int) error{
		opNewest: func(int) error { return c.read(log.newest(10, entries), "TLOG", "GET", log.key, "10") },
		opSize:   func(int) error { return c.expect(entries, "TLOG", "SIZE", log.key) },
		opAt: func(int) error {
			i := rng.IntN(entries)
			return c.read(log.oldest(i, i+1), "TLOG", "AT", log.key, log.bound(i))
		},
		opRange: func(int) error {
			i := rng.IntN(entries - narrow)
			return c.read(log.oldest(i, i+narrow), "TLOG", "RANGE", log.key, log.bound(i), log.bound(i+narrow))
		},
	} {
		if err := b.time(name, calls, read); err != nil {
			return err
		}
	}
	return nil
}

// timeRestarts returns the median time from the start of the process to a right answer.
func (n *node) timeRestarts(ctx context.Context, restarts int, ask func(*conn) error) (time.Duration, error) {
	var times []time.Duration
	for range restarts {
		if err := n.stop(ctx); err != nil {
			return 0, err
		}
		start := time.Now()
		if err := n.start(); err != nil {
			return 0, err
		}
		if err := n.awaitReady(ctx); err != nil {
			return 0, err
		}
		if err := n.withConn(ctx, ask); err != nil {
			return 0, err
		}
		times = append(times, time.Since(start))
	}
	return median(times), nil
}

// timeDeletes deletes more from a larger log, in ranges that do not overlap.
func (b *baseline) timeDeletes(c *conn, log series, entries int) error {
	const calls = 100
	width := entries / 1000
	if err := b.time(opDelete, calls, func(i int) error {
		from := shuffled(i, calls) * (entries / calls)
		_, err := c.do("TLOG", "DELRANGE", log.key, log.bound(from), log.bound(from+width))
		return err
	}); err != nil {
		return err
	}
	return c.expect(entries-calls*width, "TLOG", "SIZE", log.key)
}

func (r *scaleRun) growth(ctx context.Context) error {
	small, err := r.baseline(ctx, *r.small)
	if err != nil {
		return err
	}
	large, err := r.baseline(ctx, r.large())
	if err != nil {
		return err
	}
	r.checkRatio("Loading an entry, with ten times the data",
		float64(large.load)/float64(r.large()), float64(small.load)/float64(*r.small), asTime, atMost(1.5))
	for _, name := range operations {
		r.checkRatio(name+", with ten times the data", float64(large.costs[name]), float64(small.costs[name]), asTime, atMost(2))
	}
	r.checkWriteAmplification("the small load", small.settled)
	r.checkWriteAmplification("the large load", large.settled)
	return nil
}

func (r *scaleRun) checkWriteAmplification(load string, s stats) {
	r.checkRatio("Segment bytes written against kept, "+load,
		float64(s.segmentBytesWritten), float64(s.segmentBytes), asBytes, under(10))
}

// loadLarge makes and checks a large load, and returns its time and what it left.
func (r *scaleRun) loadLarge(
	ctx context.Context, name, unit string, log series, in order,
) (took time.Duration, settled stats, err error) {
	err = r.withNode(ctx, func(n *node) (err error) {
		if _, err = n.do(ctx, "TLOG", "CREATE", log.key, "UNIT", unit); err != nil {
			return err
		}
		if took, err = r.loadProfiled(ctx, n, name, log, r.large(), in); err != nil {
			return err
		}
		if settled, err = n.settle(ctx); err != nil {
			return err
		}
		return n.verify(ctx, log, r.large())
	})
	return took, settled, err
}

// oneWindow has an entry each nanosecond, all well inside one hour.
func (r *scaleRun) oneWindow(ctx context.Context) error {
	log := r.series("log")
	log.start *= uint64(time.Millisecond)
	_, settled, err := r.loadLarge(ctx, "one-window", "ns", log, ascending)
	if err == nil {
		r.checkWriteAmplification("all in one window", settled)
	}
	return err
}

func (r *scaleRun) order(ctx context.Context) error {
	base, err := r.baseline(ctx, r.large())
	if err != nil {
		return err
	}
	for _, load := range []struct {
		name string
		in   order
	}{{"descending", descending}, {"shuffled", shuffled}} {
		took, settled, err := r.loadLarge(ctx, load.name, "ms", r.series("log"), load.in)
		if err != nil {
			return err
		}
		r.checkRatio(fmt.Sprintf("A %s load, against an ascending one", load.name),
			float64(took), float64(base.load), asTime, atMost(3))
		r.checkWriteAmplification(load.name, settled)
	}
	return nil
}

func (r *scaleRun) memory(ctx context.Context) error {
	b, err := r.baseline(ctx, r.large())
	if err != nil {
		return err
	}
	entries := asCount(float64(r.large())) + " entries"
	r.checkTarget("Memory while loading", entries+" at "+asRate(float64(r.large())/b.load.Seconds()),
		float64(b.loadMemory), asBytes, under(512<<20))
	r.checkTarget("Memory while streaming to a slow reader", entries, float64(b.streamMemory), asBytes, under(512<<20))
	return nil
}

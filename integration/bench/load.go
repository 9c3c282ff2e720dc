package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"
)

// batchesInFlight matches the bulk workload's writers.
const batchesInFlight = 4

// An encoder appends the commands of one batch, and returns their number.
type encoder func(buf []byte, batch int) (commands []byte, count int)

// load pipelines batches over one connection, so that they commit in order. It
// returns the time until the last was acknowledged.
func (n *node) load(ctx context.Context, batches int, encode encoder) (time.Duration, error) {
	group, ctx := errgroup.WithContext(ctx)
	c, err := dial(ctx, n.addr)
	if err != nil {
		return 0, err
	}
	defer c.close()
	start := time.Now()
	due := make(chan int, batchesInFlight-1) // the receiver holds one more
	group.Go(func() error {
		defer close(due)
		var buf []byte
		for batch := range batches {
			var count int
			buf, count = encode(buf[:0], batch)
			select {
			case due <- count:
			case <-ctx.Done():
				return ctx.Err()
			}
			if err := c.send(buf); err != nil {
				return err
			}
		}
		return nil
	})
	group.Go(func() error {
		for count := range due {
			for range count {
				if _, err := c.receive(); err != nil {
					return fmt.Errorf("loading %s: %w", n.name, err)
				}
			}
		}
		return nil
	})
	err = group.Wait()
	return time.Since(start), err
}

// loadCommands is load for so many commands, of which encode appends the ith.
func (n *node) loadCommands(ctx context.Context, commands int, encode func(buf []byte, i int) []byte) (time.Duration, error) {
	batches := (commands + batchEntries - 1) / batchEntries
	return n.load(ctx, batches, func(buf []byte, batch int) ([]byte, int) {
		from := batch * batchEntries
		to := min(from+batchEntries, commands)
		for i := from; i < to; i++ {
			buf = encode(buf, i)
		}
		return buf, to - from
	})
}

// An order gives the position of the ith of n entries to be written.
type order func(i, n int) int

func ascending(i, _ int) int  { return i }
func descending(i, n int) int { return n - 1 - i }

// shuffled steps through the positions by a prime above any n, so it visits each once.
func shuffled(i, n int) int { return int(uint64(i) * 2654435761 % uint64(n)) }

// adding encodes the first n entries of a series, one TLOG ADD a batch.
func (s series) adding(n int, in order) encoder {
	entries := make([]entry, batchEntries)
	return func(buf []byte, batch int) ([]byte, int) {
		for i := range entries {
			entries[i] = s.entry(in(batch*batchEntries+i, n))
		}
		return appendAdd(buf, s.key, entries), 1
	}
}

func (n *node) loadSeries(ctx context.Context, s series, entries int, in order) (time.Duration, error) {
	return n.load(ctx, entries/batchEntries, s.adding(entries, in))
}

// ttlUntil is the option that lets an entry sent now expire just after a deadline.
func ttlUntil(deadline time.Time) []string {
	return []string{"TTL", strconv.FormatInt(max(time.Until(deadline).Milliseconds(), 1), 10)}
}

// verify checks that a log holds the first entries of its series, and nothing else.
func (n *node) verify(ctx context.Context, s series, entries int) error {
	return n.withConn(ctx, func(c *conn) error {
		if err := c.expect(entries, "TLOG", "SIZE", s.key); err != nil {
			return err
		}
		return c.read(s.oldest(0, entries), "TLOG", "RANGE", s.key, "-", "+")
	})
}

// settle flushes the node, and waits until it has written no segment for a while.
func (n *node) settle(ctx context.Context) (latest stats, err error) {
	const calm = 1500 * time.Millisecond
	if _, err := n.do(ctx, "NODE", "FLUSH"); err != nil {
		return latest, err
	}
	// INFO counts a compaction only once it is over, but its files grow meanwhile.
	var files footprint
	changed := time.Now()
	err = n.site.await(ctx, n.name+" to settle", func() error {
		now, err := measureFiles(n.dir, anyFile)
		if err != nil || now != files {
			files = now
			changed = time.Now()
		}
		if err == nil && time.Since(changed) < calm {
			err = fmt.Errorf("its files changed within the last %v", calm)
		}
		return err
	})
	if err != nil {
		return latest, err
	}
	return n.stats(ctx)
}

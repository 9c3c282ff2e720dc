package main

import (
	"context"
	"fmt"
	"time"
)

// A pacedWriter adds batches to one log on a schedule, and hurries when it is behind.
// It counts each error and sends the batch again, which adds nothing twice.
type pacedWriter struct {
	log      series
	batch    int
	interval time.Duration

	written, errors int
	// acks are the times at which batches were acknowledged, and latencies are
	// counted from when they were due.
	acks      []time.Time
	latencies []time.Duration
}

// run writes until done is closed, and finishes the batch in flight.
func (w *pacedWriter) run(ctx context.Context, n *node, done <-chan struct{}) error {
	entries := make([]entry, w.batch)
	due := time.Now()
	var command []byte
	var c *conn
	defer func() {
		if c != nil {
			c.close()
		}
	}()
	attempt := func() (err error) {
		if c == nil {
			if c, err = dial(ctx, n.addr); err != nil {
				return err
			}
		}
		if err = c.send(command); err == nil {
			_, err = c.receive()
		}
		if err != nil {
			c.close()
			c = nil
		}
		return err
	}
	for ; sleep(ctx, time.Until(due)) == nil; due = due.Add(w.interval) {
		command = appendAdd(command[:0], w.log.key, w.log.fill(entries, w.written))
		if err := n.site.await(ctx, "a write to succeed", func() error {
			err := attempt()
			if err != nil && ctx.Err() == nil {
				w.errors++
				if w.errors <= 3 {
					progressf("writing to %s: %v", w.log.key, err)
				}
			}
			return err
		}); err != nil {
			return err
		}
		w.written += w.batch
		w.acks = append(w.acks, time.Now())
		w.latencies = append(w.latencies, time.Since(due))
		select {
		case <-done:
			return nil
		default:
		}
	}
	return ctx.Err()
}

// verify reads the log back from one node, and its size from all.
func (w *pacedWriter) verify(ctx context.Context, c *cluster, from *node) error {
	for _, n := range c.nodes {
		if err := n.withConn(ctx, func(c *conn) error { return c.expect(w.written, "TLOG", "SIZE", w.log.key) }); err != nil {
			return fmt.Errorf("%s: %w", n.name, err)
		}
	}
	return from.verify(ctx, w.log, w.written)
}

// longestGap returns the longest time from start to end without an acknowledgement.
// The acknowledgements must be sorted.
func longestGap(start, end time.Time, acks []time.Time) (longest time.Duration) {
	for _, ack := range acks {
		if ack.After(start) && ack.Before(end) {
			longest = max(longest, ack.Sub(start))
			start = ack
		}
	}
	return max(longest, end.Sub(start))
}

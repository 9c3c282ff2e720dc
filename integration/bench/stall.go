package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"strconv"
	"strings"
	"time"

	harness "github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const stallCommands = 300

// A stall is what some clients send over and over, while another writes.
type stall struct {
	name    string
	clients int
	// width is that of the buckets, in entries.
	width  uint64
	writes bool
}

func stallCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	entries := countFlag(flags, "entries", 1_000_000, batchEntries, "count over `N` entries")
	duration := durationFlag(flags, "duration", 5*time.Second, "keep each case up for this `DURATION`")
	return func(ctx context.Context, b *bench) error {
		fmt.Printf("Three nodes. Each EXEC has %d COUNT ... BUCKET over %s entries; %s.\n", stallCommands, asCount(float64(*entries)), b.conditions())
		return b.withCluster(ctx, 3, func(c *cluster) error {
			log := b.series("counted")
			log.step = 1
			if _, err := c.leader.loadSeries(ctx, log, *entries, ascending); err != nil {
				return err
			}
			if _, err := c.leader.settle(ctx); err != nil {
				return err
			}
			stalls := []stall{{name: "no other client"}}
			for _, width := range []uint64{200, 300, 10_000} {
				stalls = append(stalls,
					stall{fmt.Sprintf("buckets of %d, only reads", width), 1, width, false},
					stall{fmt.Sprintf("buckets of %d, with a write", width), 1, width, true})
			}
			stalls = append(stalls, stall{"16 clients, only reads", 16, 200, false}, stall{"16 clients, with a write", 16, 200, true})
			startTargetTable()
			for i, s := range stalls {
				if err := s.measure(ctx, b, c, log.key, b.series("meanwhile"+strconv.Itoa(i)), *duration); err != nil {
					return err
				}
			}
			return nil
		})
	}
}

func (s stall) measure(ctx context.Context, b *bench, c *cluster, counted string, meanwhile series, duration time.Duration) error {
	transaction := harness.Encode(nil, "MULTI")
	queued := stallCommands
	if s.writes {
		queued++
		transaction = harness.Encode(transaction, "TLOG", "INS", "in a transaction", "value", "*")
	}
	for range stallCommands {
		transaction = harness.Encode(transaction, "TLOG", "COUNT", counted, "-", "+", "BUCKET", strconv.FormatUint(s.width, 10))
	}
	transaction = harness.Encode(transaction, "EXEC")

	running, cancel := context.WithCancel(ctx)
	defer cancel()
	defer time.AfterFunc(duration, cancel).Stop()
	outcomes := make(chan error, s.clients)
	for range s.clients {
		go func() { outcomes <- repeatTransaction(running, c.leader, transaction, queued) }()
	}
	writer := &pacedWriter{log: meanwhile, batch: 1, interval: 5 * time.Millisecond}
	start := time.Now()
	err := writer.run(ctx, c.leader, running.Done())
	for range s.clients {
		err = errors.Join(err, <-outcomes)
	}
	if err := errors.Join(err, writer.verify(ctx, c, c.leader)); err != nil {
		return err
	}
	if writer.errors > 0 {
		return fmt.Errorf("%s: the writer saw %d errors", s.name, writer.errors)
	}
	b.checkTarget("Longest wait of a writer: "+s.name, asCount(float64(writer.written))+" writes",
		float64(longestGap(start, writer.acks[len(writer.acks)-1], writer.acks)), asTime, atMost(float64(250*time.Millisecond)))
	return sleep(ctx, 2*time.Second) // for the reads that were abandoned to end
}

// repeatTransaction goes on until ctx ends, and then hangs up on the one that is running.
func repeatTransaction(ctx context.Context, n *node, transaction []byte, queued int) error {
	for ctx.Err() == nil {
		err := n.withConn(ctx, func(c *conn) error {
			err := c.send(transaction)
			for i := 0; i < queued+2 && err == nil; i++ {
				_, err = c.receive()
			}
			return err
		})
		refused := err != nil && (strings.HasPrefix(err.Error(), "TOOBIG") || strings.HasPrefix(err.Error(), "TRYAGAIN"))
		if err != nil && !refused && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A catchUp is one follower's return.
type catchUp struct {
	bytes                     int64
	copying, catching, paused time.Duration
	written, errors           int
	// byLog and bySnapshot are the shares of the data that it receives after missing a hundredth.
	byLog, bySnapshot float64
}

func catchUpCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	mebibytes := countFlag(flags, "mib", 1024, 1, "make a snapshot of `N` MiB")
	rate := countFlag(flags, "rate", 10_000, 100, "write `N` entries a second meanwhile")
	rounds := countFlag(flags, "rounds", 3, 1, "measure `N` times")
	return func(ctx context.Context, b *bench) error {
		var sizes, copyings, catchings []float64
		var all catchUp
		for round := 1; round <= *rounds; round++ {
			var r catchUp
			if err := b.withCluster(ctx, 3, func(c *cluster) error {
				return r.measure(ctx, b, c, fmt.Sprint("catchup-", round), int64(*mebibytes)<<20, *rate)
			}); err != nil {
				return err
			}
			progressf("round %d  %s  copied in %s  caught up in %s",
				round, asBytes(float64(r.bytes)), showTime(r.copying), showTime(r.catching))
			sizes = append(sizes, float64(r.bytes))
			copyings = append(copyings, float64(r.copying))
			catchings = append(catchings, float64(r.catching))
			all.written += r.written
			all.errors += r.errors
			all.paused = max(all.paused, r.paused)
			all.byLog = max(all.byLog, r.byLog)
			all.bySnapshot = max(all.bySnapshot, r.bySnapshot)
		}
		fmt.Printf("Medians of %d rounds, with a snapshot of %s of random values and writes at %s; %s.\n",
			*rounds, asBytes(median(sizes)), asRate(float64(*rate)), b.conditions())
		startTargetTable()
		b.checkRatio("From the follower's start to its first read, against copying and syncing",
			median(catchings), median(copyings), asTime, atMost(3))
		b.checkTarget("Longest pause in writes meanwhile", asCount(float64(all.written))+" entries written",
			float64(all.paused), asTime, under(float64(time.Second)))
		b.checkTarget("Errors meanwhile", "no retry hides one", float64(all.errors), asCount, atMost(0))
		b.checkTarget("Share of the data received after missing 1%", "the worst round", all.byLog, asPercent, under(0.1))
		b.checkTarget("The same, if the leader has given up its log", "the worst round", all.bySnapshot, asPercent, under(0.1))
		return nil
	}
}

func (r *catchUp) measure(ctx context.Context, b *bench, c *cluster, label string, snapshotBytes int64, rate int) error {
	leader := c.leader
	follower := c.follower()
	if err := follower.stop(ctx); err != nil {
		return err
	}
	progressf("loading")
	bulk := randomSeries("bulk")
	entries, err := loadPastTruncation(ctx, c, bulk, snapshotBytes)
	if err != nil {
		return err
	}
	if r.bytes, r.copying, err = copySnapshot(leader.dir, filepath.Join(c.dir, "copy")); err != nil {
		return err
	}

	const writesPerSecond = 100
	writer := &pacedWriter{log: b.series("meanwhile"), batch: rate / writesPerSecond, interval: time.Second / writesPerSecond}
	done := make(chan struct{})
	wrote := make(chan error, 1)
	go func() { wrote <- writer.run(ctx, leader, done) }()
	start := time.Now()
	err = b.profiled(ctx, leader, label, 2*r.copying, func() (err error) {
		defer close(done)
		if err = follower.start(); err == nil {
			err = follower.awaitReady(ctx)
		}
		r.catching = time.Since(start)
		return err
	})
	if err := errors.Join(err, <-wrote); err != nil {
		return err
	}
	r.written = writer.written
	r.errors = writer.errors
	r.paused = longestGap(start, start.Add(r.catching), writer.acks)

	s, err := follower.stats(ctx)
	if err != nil {
		return err
	}
	if s.snapshotsInstalled == 0 {
		return errors.New("the follower caught up without a snapshot")
	}
	if err := errors.Join(follower.verify(ctx, bulk, entries), writer.verify(ctx, c, follower)); err != nil {
		return err
	}
	// The second of these may reuse what the first snapshot brought, unless either node has rewritten it.
	byLog, err := missAndReturn(ctx, c, follower, randomSeries("first absence"), entries/100, false)
	if err != nil {
		return err
	}
	bySnapshot, err := missAndReturn(ctx, c, follower, randomSeries("second absence"), entries/100, true)
	r.byLog = float64(byLog) / float64(r.bytes)
	r.bySnapshot = float64(bySnapshot) / float64(r.bytes)
	return err
}

// missAndReturn has a follower miss some entries, and returns the bytes that cross loopback
// until it has them. With truncate, the leader keeps no log for it.
func missAndReturn(ctx context.Context, c *cluster, follower *node, missed series, entries int, truncate bool) (int64, error) {
	entries = (entries/batchEntries + 1) * batchEntries
	if err := follower.stop(ctx); err != nil {
		return 0, err
	}
	if _, err := c.leader.loadSeries(ctx, missed, entries, ascending); err != nil {
		return 0, err
	}
	if truncate {
		if _, err := c.leader.do(ctx, "NODE", "SNAPSHOT"); err != nil {
			return 0, err
		}
	}
	before, err := loopbackBytes()
	if err := errors.Join(err, follower.start()); err != nil {
		return 0, err
	}
	if err := follower.awaitReady(ctx); err != nil {
		return 0, err
	}
	after, err := loopbackBytes()
	if err != nil {
		return 0, err
	}
	s, err := follower.stats(ctx)
	if err == nil && (s.snapshotsInstalled > 0) != truncate {
		err = fmt.Errorf("the follower has installed %d snapshots", s.snapshotsInstalled)
	}
	return after - before, errors.Join(err, follower.verify(ctx, missed, entries))
}

func loopbackBytes() (int64, error) {
	text, err := os.ReadFile("/sys/class/net/lo/statistics/rx_bytes")
	if err != nil {
		return 0, err
	}
	return strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
}

const randomValueBytes = 256

// randomSeries does not compress, so a large snapshot takes few entries.
func randomSeries(key string) series {
	pool := make([]byte, 32<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(pool) // never fails
	return series{key: key, values: slices.Collect(slices.Chunk(pool, randomValueBytes)), start: epochMillis, step: 1}
}

// loadPastTruncation writes until the leader's snapshot has about so many bytes, and its Raft
// log no longer reaches back to the start. It returns the number of entries.
func loadPastTruncation(ctx context.Context, c *cluster, bulk series, snapshotBytes int64) (int, error) {
	before, err := c.leader.stats(ctx)
	if err != nil {
		return 0, err
	}
	// A value is in a segment, and in the history.
	entries := int(snapshotBytes/(2*randomValueBytes*batchEntries)+1) * batchEntries
	if _, err := c.leader.loadSeries(ctx, bulk, entries, ascending); err != nil {
		return 0, err
	}
	if _, err := c.leader.settle(ctx); err != nil {
		return 0, err
	}
	return entries, c.await(ctx, "the Raft log to be truncated", func() error {
		if _, err := c.leader.do(ctx, "NODE", "SNAPSHOT"); err != nil {
			return err
		}
		after, err := c.leader.stats(ctx)
		if err == nil && after.firstIndex != 0 && after.firstIndex <= before.commitIndex+1 {
			return fmt.Errorf("it starts at %d", after.firstIndex)
		}
		return err
	})
}

// copySnapshot times a copy of a node's latest snapshot, with a sync of each file.
func copySnapshot(dataDir, to string) (bytes int64, took time.Duration, err error) {
	snapshots, err := os.ReadDir(filepath.Join(dataDir, "snapshots"))
	if err != nil || len(snapshots) == 0 {
		return 0, 0, errors.Join(errors.New("found no snapshot"), err)
	}
	from := filepath.Join(dataDir, "snapshots", snapshots[len(snapshots)-1].Name())
	files, err := os.ReadDir(from)
	if err := errors.Join(err, os.Mkdir(to, 0o700)); err != nil {
		return 0, 0, err
	}
	start := time.Now()
	buf := make([]byte, 1<<20)
	for _, file := range files {
		n, err := copyFile(filepath.Join(from, file.Name()), filepath.Join(to, file.Name()), buf)
		if err != nil {
			return 0, 0, err
		}
		bytes += n
	}
	return bytes, time.Since(start), nil
}

func copyFile(from, to string, buf []byte) (int64, error) {
	source, err := os.Open(from)
	if err != nil {
		return 0, err
	}
	defer source.Close()
	copied, err := os.Create(to)
	if err != nil {
		return 0, err
	}
	// The wrappers keep the kernel from sharing the blocks instead of copying them.
	n, err := io.CopyBuffer(struct{ io.Writer }{copied}, struct{ io.Reader }{source}, buf)
	return n, errors.Join(err, copied.Sync(), copied.Close())
}

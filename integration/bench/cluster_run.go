package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	harness "github.com/tidelogdb/tidelog/integration/internal/cluster"
)

type clusterRun struct {
	*bench
	kills    *int
	duration *time.Duration
}

func clusterCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	r := &clusterRun{
		kills:    countFlag(flags, "kills", 11, 1, "failover: kill the leader `N` times"),
		duration: durationFlag(flags, "duration", 20*time.Second, "watch an idle cluster, and one under full load, for this `DURATION`"),
	}
	parts := choiceFlag(flags, "parts", []part{{"tail", r.tail}, {"idle", r.idle}, {"failover", r.failover}, {"elections", r.elections}})
	return func(ctx context.Context, b *bench) error {
		r.bench = b
		fmt.Printf("Three nodes; %s.\n", b.conditions())
		return runParts(ctx, *parts)
	}
}

func (c *cluster) follower() *node {
	return c.nodes[slices.IndexFunc(c.nodes, func(n *node) bool { return n != c.leader })]
}

// tail makes one write at a time, with a pause, so that no later append brings the commit.
func (r *clusterRun) tail(ctx context.Context) error {
	const (
		writes = 1000
		pause  = 3 * time.Millisecond
	)
	return r.withCluster(ctx, 3, func(c *cluster) error {
		db, err := newRESPStore(true)(c)
		if err != nil {
			return err
		}
		defer db.close()
		log := r.series("tailed")
		var answered, seen []time.Duration
		err = c.follower().withConn(ctx, func(tailer *conn) error {
			position := "0"
			for i := range writes {
				if err := tailer.send(harness.Encode(nil, "TX", "TAIL", position, "KEY", log.key, "BLOCK", "0")); err != nil {
					return err
				}
				time.Sleep(pause)
				start := time.Now()
				written := make(chan error, 1)
				go func() {
					err := db.write(ctx, log.key, []entry{log.entry(i)})
					answered = append(answered, time.Since(start))
					written <- err
				}()
				reply, err := tailer.receive()
				seen = append(seen, time.Since(start))
				if err := errors.Join(err, <-written); err != nil {
					return err
				}
				if shown := harness.Show(reply); len(reply.Elements) != 2 || !strings.Contains(shown, strconv.FormatUint(log.timestamp(i), 10)) {
					return fmt.Errorf("wrong data: the tail got %.300q for entry %d", shown, i)
				}
				position = harness.Show(reply.Elements[0])
			}
			return nil
		})
		if err != nil {
			return err
		}
		r.checkRatio("From a write's start to a follower's tail, against the write", float64(median(seen)), float64(median(answered)), asTime, atMost(3))
		printFigure("The same at p99", "", float64(quantile(seen, 0.99)), asTime)
		return nil
	})
}

func (r *clusterRun) idle(ctx context.Context) error {
	const settleTime = 15 * time.Second // for the flush and the snapshot that follow a write
	return r.withCluster(ctx, 3, func(c *cluster) error {
		if _, err := c.leader.do(ctx, "TLOG", "INS", "idle", "value", "1"); err != nil {
			return err
		}
		if err := sleep(ctx, settleTime); err != nil {
			return err
		}
		nodes := []*node{c.leader, c.follower()}
		before, err := processorTimes(nodes)
		if err != nil {
			return err
		}
		if err := r.profiled(ctx, c.leader, "idle", *r.duration, func() error { return sleep(ctx, *r.duration) }); err != nil {
			return err
		}
		after, err := processorTimes(nodes)
		if err != nil {
			return err
		}
		for i, role := range []string{"leader", "follower"} {
			used := after[i] - before[i]
			r.checkTarget("Share of a core that an idle "+role+" takes", showTime(used)+" in "+showTime(*r.duration),
				used.Seconds()/r.duration.Seconds(), asSmallPercent, under(0.005))
		}
		return nil
	})
}

// processorTimes adds up each thread's time as the scheduler counts it. Ticks are too coarse here.
func processorTimes(nodes []*node) ([]time.Duration, error) {
	times := make([]time.Duration, len(nodes))
	for i, n := range nodes {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", n.cmd.Process.Pid)) // the pattern is sound
		if len(threads) == 0 {
			return nil, fmt.Errorf("/proc has no scheduler statistics of %s", n.name)
		}
		for _, path := range threads {
			var ran time.Duration
			text, err := os.ReadFile(path)
			if err == nil {
				_, err = fmt.Sscan(string(text), &ran)
			}
			if err != nil {
				return nil, err
			}
			times[i] += ran
		}
	}
	return times, nil
}

// failover has a Go client write without pause. It finds the next leader by itself.
func (r *clusterRun) failover(ctx context.Context) error {
	return r.withCluster(ctx, 3, func(c *cluster) error {
		db, err := newGoStore(c)
		if err != nil {
			return err
		}
		defer db.close()
		log := r.series("failover")
		written := 0
		var outages []time.Duration
		for range *r.kills {
			leader, err := c.findLeader(ctx)
			if err != nil {
				return err
			}
			// The kill comes in the middle of some write.
			killed := make(chan struct{})
			kill := time.AfterFunc(time.Second, func() {
				leader.signal(syscall.SIGKILL)
				<-leader.exited
				time.AfterFunc(100*time.Millisecond, func() { close(killed) })
			})
			var longest time.Duration
			for over := false; !over; written++ {
				over = isClosed(killed)
				took, err := timed(func() error { return db.write(ctx, log.key, []entry{log.entry(written)}) })
				if err != nil {
					kill.Stop()
					return err
				}
				longest = max(longest, took)
			}
			outages = append(outages, longest)
			if err := leader.start(); err != nil {
				return err
			}
			if err := leader.awaitReady(ctx); err != nil {
				return err
			}
		}
		check := log.oldest(0, written)
		if err := check.result(db.scan(ctx, check)); err != nil {
			return err
		}
		spread := fmt.Sprintf("%d kills, from %s to %s", len(outages), showTime(slices.Min(outages)), showTime(slices.Max(outages)))
		r.checkTarget("Median time without writes after kill -9 of the leader", spread, float64(median(outages)), asTime, under(float64(150*time.Millisecond)))
		return nil
	})
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// elections runs single writers, bulk writers and readers all at once.
func (r *clusterRun) elections(ctx context.Context) error {
	return r.withCluster(ctx, 3, func(c *cluster) error {
		db, err := newGoStore(c)
		if err != nil {
			return err
		}
		defer db.close()
		before, err := c.leader.stats(ctx)
		if err != nil {
			return err
		}
		loads := []workload{manyWriters, bulkWriters, newestTen}
		outcomes := make(chan error, len(loads))
		for _, w := range loads {
			t := &trial{bench: r.bench, store: db, duration: *r.duration, readEntries: batchEntries}
			go func() {
				_, err := t.run(ctx, w)
				outcomes <- err
			}()
		}
		for range loads {
			err = errors.Join(err, <-outcomes)
		}
		after, statsErr := c.leader.stats(ctx)
		if err := errors.Join(err, statsErr); err != nil {
			return err
		}
		r.checkTarget("Elections under full load", "in "+showTime(*r.duration), float64(after.term-before.term), asCount, atMost(0))
		return nil
	})
}

package main

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

func steadyCommand(flags *flag.FlagSet) func(context.Context, *bench) error {
	duration := durationFlag(flags, "duration", 5*time.Minute, "write for this `DURATION`")
	peakDuration := durationFlag(flags, "peak-duration", 10*time.Second, "measure the peak rate for this `DURATION`")
	rate := countFlag(flags, "rate", 0, 1, "write `N` entries a second, instead of half the peak")
	return func(ctx context.Context, b *bench) error {
		offered := float64(*rate)
		source := "as given"
		if offered == 0 {
			progressf("measuring the peak")
			peak, err := b.freshTrial(ctx, bulkWriters, "peak", *peakDuration, nil)
			if err != nil {
				return err
			}
			offered = peak.rate / 2
			source = "half the peak of " + asRate(peak.rate)
		}
		fmt.Printf("%v at %s, %s; %s.\n", *duration, asRate(offered), source, b.conditions())
		return b.withCluster(ctx, 3, func(c *cluster) error {
			return (&steadyRun{bench: b, cluster: c, offered: offered, duration: *duration}).run(ctx)
		})
	}
}

// freshTrial runs a workload through the Go client, on three new nodes. Unless it is
// nil, around is given the cluster and runs the workload.
func (b *bench) freshTrial(
	ctx context.Context, w workload, label string, d time.Duration, around func(*cluster, func() error) error,
) (s sample, err error) {
	err = b.withCluster(ctx, 3, func(c *cluster) error {
		db, err := newGoStore(c)
		if err != nil {
			return err
		}
		defer db.close()
		run := func() (err error) {
			t := &trial{bench: b, store: db, leader: c.leader, label: label, duration: d}
			s, err = t.run(ctx, w)
			return err
		}
		if around == nil {
			return run()
		}
		return around(c, run)
	})
	return s, err
}

type steadyRun struct {
	*bench
	cluster  *cluster
	offered  float64
	duration time.Duration

	start   time.Time
	writers []*pacedWriter
	// first and last are each node's figures, and halves the peaks of any node.
	first, last []stats
	halves      [2]struct{ l0Segments, raftLogBytes, memory int64 }
}

func (r *steadyRun) run(ctx context.Context) error {
	interval := time.Duration(float64(bulkWriters.workers*batchEntries) / r.offered * float64(time.Second))
	for i := range bulkWriters.workers {
		r.writers = append(r.writers, &pacedWriter{log: r.series(fmt.Sprint("steady-", i)), batch: batchEntries, interval: interval})
	}
	progressf("writing")
	r.start = time.Now()
	if err := r.profiled(ctx, r.cluster.leader, "steady", r.duration, func() error {
		return during(100*time.Millisecond, func() error { return r.watch(ctx) }, func() error { return r.write(ctx) })
	}); err != nil {
		return err
	}
	r.print()
	progressf("reading it all back")
	for i, w := range r.writers {
		if err := w.verify(ctx, r.cluster, r.cluster.nodes[i%len(r.cluster.nodes)]); err != nil {
			return err
		}
	}
	return nil
}

func (r *steadyRun) write(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	running, cancel := context.WithTimeout(ctx, r.duration)
	defer cancel()
	for _, w := range r.writers {
		group.Go(func() error { return w.run(ctx, r.cluster.leader, running.Done()) })
	}
	return group.Wait()
}

func (r *steadyRun) watch(ctx context.Context) error {
	peaks := &r.halves[min(2*time.Since(r.start)/r.duration, 1)]
	r.last = nil
	for _, n := range r.cluster.nodes {
		s, err := n.stats(ctx)
		if err != nil {
			return err
		}
		memory, err := n.memory()
		if err != nil {
			return err
		}
		r.last = append(r.last, s)
		peaks.l0Segments = max(peaks.l0Segments, s.l0Segments)
		peaks.raftLogBytes = max(peaks.raftLogBytes, s.raftLogBytes)
		peaks.memory = max(peaks.memory, memory)
	}
	if r.first == nil {
		r.first = r.last
	}
	return nil
}

// rises returns how much a count went up on each node.
func (r *steadyRun) rises(count func(stats) int64) (rises []float64) {
	for i := range r.last {
		rises = append(rises, float64(count(r.last[i])-count(r.first[i])))
	}
	return rises
}

func (r *steadyRun) print() {
	var acks []time.Time
	var latencies []time.Duration
	failures := 0
	for _, w := range r.writers {
		acks = append(acks, w.acks...)
		latencies = append(latencies, w.latencies...)
		failures += w.errors
	}
	slices.SortFunc(acks, time.Time.Compare)
	busy := make([]bool, r.duration/time.Second)
	for _, ack := range acks {
		if second := int(ack.Sub(r.start) / time.Second); second < len(busy) {
			busy[second] = true
		}
	}
	idle := slices.DeleteFunc(busy, func(progressed bool) bool { return progressed })
	achieved := float64(len(acks)*batchEntries) / acks[len(acks)-1].Sub(r.start).Seconds()

	elections := r.rises(func(s stats) int64 { return s.term })
	compactions := r.rises(func(s stats) int64 { return s.compactions })
	snapshots := r.rises(func(s stats) int64 { return s.snapshotsTaken })
	stalls := r.rises(func(s stats) int64 { return s.stalls })
	pause := longestGap(r.start, r.start.Add(r.duration), acks)

	startTargetTable()
	r.checkRatio("Rate, against the one offered", achieved, r.offered, asRate, atLeast(0.95))
	r.checkTarget("Elections", "the rise of the term", slices.Max(elections), asCount, atMost(0))
	r.checkTarget("Errors", "no retry hides one", float64(failures), asCount, atMost(0))
	r.checkTarget("Seconds without progress", "the longest pause was "+showTime(pause), float64(len(idle)), asCount, atMost(0))
	r.checkTarget("Compactions", "on the node with the fewest", slices.Min(compactions), asCount, atLeast(1))
	r.checkTarget("Snapshots", "on the node with the fewest", slices.Min(snapshots), asCount, atLeast(1))
	// What grows with the data would double from the first half to the second.
	early := r.halves[0]
	late := r.halves[1]
	bounded := atMost(1.5)
	r.checkRatio("Peak of L0 segments, second half against first",
		float64(late.l0Segments), float64(max(early.l0Segments, 1)), asCount, bounded)
	r.checkRatio("Peak of the Raft log, second half against first",
		float64(late.raftLogBytes), float64(early.raftLogBytes), asBytes, bounded)
	r.checkRatio("Peak of memory, second half against first",
		float64(late.memory), float64(early.memory), asBytes, bounded)
	printFigure("Waits for a flush", "on the node with the most", slices.Max(stalls), asCount)
	printFigure("Latency of a batch, p99", "from when it was due; p50 "+showTime(median(latencies)),
		float64(quantile(latencies, 0.99)), asTime)
}

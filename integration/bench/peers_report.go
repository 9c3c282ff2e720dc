package main

import (
	"cmp"
	"fmt"
	"slices"
)

// A target bounds a figure of tidelog's, as a multiple of a peer's.
type target struct {
	workload   workload
	ours, peer *system
	bound      bound
	// p99 takes the place of the workload's headline.
	p99 bool
}

var targets = []target{
	{workload: oneWriter, ours: tidelogRESP, peer: etcdCluster, bound: atMost(0.7)},
	{workload: oneWriter, ours: tidelogRESP, peer: postgresPeer, bound: under(1)},
	{workload: oneWriter, ours: tidelogRESP, peer: etcdCluster, bound: atMost(0.5), p99: true},
	{workload: manyWriters, ours: tidelogRESP, peer: jetStreamDefault, bound: atLeast(1)},
	{workload: bulkWriters, ours: tidelogRESP, peer: singleRedis, bound: atLeast(1.4)},
	{workload: newestTen, ours: tidelogRESP, peer: singleRedis, bound: atLeast(1)},
	{workload: newestTen, ours: tidelogPooled, peer: redisPooled, bound: atLeast(0.8)},
	{workload: wholeScan, ours: tidelogGo, peer: singleRedis, bound: atLeast(2)},
}

func (c *comparison) median(s *system, w workload) (sample, bool) {
	samples := c.samples[cell{s, w}]
	if len(samples) == 0 {
		return sample{}, false
	}
	return medianSample(samples), true
}

// headline returns the figure that a workload is judged by.
func (w workload) headline(s sample) (float64, format) {
	if w == oneWriter {
		return float64(s.p50), asTime
	}
	return s.rate, asRate
}

func (c *comparison) title(w workload) string {
	if w == wholeScan {
		return "Scan of " + asCount(float64(*c.readEntries)) + " entries"
	}
	return w.title
}

func (c *comparison) printResults() {
	fmt.Printf("Medians of %d × %v; %s.\n", *c.rounds, *c.duration, c.conditions())
	fmt.Println("Rates count entries, but reads for the newest 10. Latencies are of whole calls.")
	printHeader("Workload", "System", "Rate", "Slowest and fastest round", "p50", "p99")
	for _, w := range *c.workloads {
		title := c.title(w)
		for _, s := range *c.systems {
			if m, measured := c.median(s, w); measured {
				byRate := func(a, b sample) int { return cmp.Compare(a.rate, b.rate) }
				rounds := slices.SortedFunc(slices.Values(c.samples[cell{s, w}]), byRate)
				spread := asCount(rounds[0].rate) + " to " + asCount(rounds[len(rounds)-1].rate)
				printRow(title, s.title, asRate(m.rate), spread, showTime(m.p50), showTime(m.p99))
			} else if s.runs(w) {
				printRow(title, s.title, "has no such read", "", "", "")
			}
			title = ""
		}
	}
}

// printTargets leaves out those of which a side was not run.
func (c *comparison) printTargets() {
	startTargetTable()
	for _, t := range targets {
		ours, ran := c.median(t.ours, t.workload)
		theirs, peerRan := c.median(t.peer, t.workload)
		if !ran || !peerRan {
			continue
		}
		title := c.title(t.workload)
		figure, as := t.workload.headline(ours)
		base, _ := t.workload.headline(theirs)
		if t.p99 {
			title += ", at p99"
			figure = float64(ours.p99)
			base = float64(theirs.p99)
		}
		c.checkRatio(fmt.Sprintf("%s: %s against %s", title, t.ours.title, t.peer.title), figure, base, as, t.bound)
	}
}

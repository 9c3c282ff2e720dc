package main

import (
	"cmp"
	"fmt"
	"slices"
)

// A target bounds tidelog's figure, as a multiple of a peer's.
type target struct {
	workload workload
	peer     *system
	bound    bound
}

var targets = []target{
	{oneWriter, etcdCluster, atMost(1.25)},
	{manyWriters, etcdCluster, atLeast(3)},
	{manyWriters, jetStreamSynced, atLeast(1.5)},
	{bulkWriters, etcdCluster, atLeast(4)},
	{bulkWriters, jetStreamSynced, atLeast(4)},
	{newestTen, singleRedis, atLeast(0.7)},
	{wholeScan, singleRedis, atLeast(1)},
}

// gains bound tidelog's rate, as a multiple of its own with one writer.
var gains = []target{
	{workload: manyWriters, bound: atLeast(15)},
	{workload: bulkWriters, bound: atLeast(150)},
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
	for _, s := range []*system{tidelogGo, tidelogRESP} {
		for _, t := range targets {
			ours, ran := c.median(s, t.workload)
			if theirs, peerRan := c.median(t.peer, t.workload); ran && peerRan {
				figure, as := t.workload.headline(ours)
				base, _ := t.workload.headline(theirs)
				c.checkRatio(fmt.Sprintf("%s: %s against %s", c.title(t.workload), s.title, t.peer.title), figure, base, as, t.bound)
			}
		}
		for _, t := range gains {
			many, ran := c.median(s, t.workload)
			if one, baseRan := c.median(s, oneWriter); ran && baseRan {
				c.checkRatio(fmt.Sprintf("%s: %s against its 1 writer", c.title(t.workload), s.title), many.rate, one.rate, asRate, t.bound)
			}
		}
	}
}

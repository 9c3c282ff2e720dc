package jepsen

import (
	"bytes"
	"context"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// The benchmarks here use the released program with its default settings, and real syncs.

// BenchmarkFailover kills the leader once in each iteration, and times how long a Go
// client that writes without pause goes without an acknowledgement.
func BenchmarkFailover(b *testing.B) {
	c := cluster.Start(b, 3)
	log := c.Client().Log("failover")
	var ts uint64
	write := func() {
		ts++
		cluster.Must(b, log.Insert(b.Context(), ts, []byte("entry")))
	}
	var outages []time.Duration
	for b.Loop() {
		leader := c.Leader()
		start := time.Now()
		for time.Since(start) < time.Second {
			write()
		}
		lastWrite := time.Now()
		leader.Kill()
		write()
		outages = append(outages, time.Since(lastWrite))
		c.StartAll()
	}
	slices.Sort(outages)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(outages[0].Milliseconds()), "min-ms")
	b.ReportMetric(float64(outages[len(outages)/2].Milliseconds()), "median-ms")
	b.ReportMetric(float64(outages[len(outages)-1].Milliseconds()), "max-ms")
}

// BenchmarkElectionsUnderLoad saturates a healthy cluster for two seconds in each
// iteration, and counts the terms that pass.
func BenchmarkElectionsUnderLoad(b *testing.B) {
	const (
		singleWriters = 64
		batchWriters  = 4
		batchEntries  = 1000
		readers       = 4
		keptEntries   = 2_000_000
	)
	c := cluster.Start(b, 3)
	db := c.Client()
	cluster.Must(b, db.SetConfig(b.Context(), "history-max-bytes", strconv.Itoa(256<<20)))
	highestTerm := func() (highest int) {
		for _, n := range c.Nodes {
			term, err := strconv.Atoi(n.Info()["raft_term"])
			cluster.Must(b, err)
			highest = max(highest, term)
		}
		return highest
	}
	firstTerm := highestTerm()
	ctx, stop := context.WithCancel(b.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	var clock atomic.Uint64 // also counts the entries
	log := db.Log("load")
	padding := bytes.Repeat([]byte("a line of some log "), 6)
	repeat := func(processes int, call func() error) {
		for range processes {
			load.Go(func() {
				for ctx.Err() == nil {
					if err := call(); err != nil && ctx.Err() == nil {
						b.Error(err)
						return
					}
				}
			})
		}
	}
	add := func(count int) error {
		entries := make([]client.Entry[uint64], count)
		for i := range entries {
			ts := clock.Add(1)
			value := strconv.AppendUint(slices.Clip(padding), ts*0x9e3779b97f4a7c15, 16)
			entries[i] = client.Entry[uint64]{Timestamp: ts, Value: value}
		}
		_, err := log.Add(ctx, entries...)
		return err
	}
	repeat(singleWriters, func() error { return add(1) })
	repeat(batchWriters, func() error { return add(batchEntries) })
	repeat(readers, func() error {
		_, err := log.Newest(ctx, 100)
		return err
	})
	for b.Loop() {
		time.Sleep(2 * time.Second)
		cluster.Must(b, log.TrimAt(ctx, max(clock.Load(), keptEntries)-keptEntries))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(highestTerm()-firstTerm), "elections")
	b.ReportMetric(float64(clock.Load())/b.Elapsed().Seconds(), "entries/s")
}

// Command outside is a user's program, which the integration tests build in a
// module of its own. It writes, pages and tails at once, and fails on any error,
// gap or duplicate.
//
// It prints "running" once all three are under way. When its input closes it
// does some more of each, checks the totals and prints "ok".
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/client"
)

const (
	writers        = 8
	settledWrites  = 200    // before "running", and again after the input closes
	archiveEntries = 20_000 // several pages
	archiveTies    = 7      // entries at each timestamp, so that pages end among them
	runLimit       = 2 * time.Minute
)

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), runLimit)
	defer cancel()
	c, err := client.New(client.Options{Addrs: os.Args[1:]})
	check(err)
	defer c.Close()

	// Both keep duplicates, so a write that ran twice would show.
	archive := c.Log("archive")
	live := c.Log("live")
	check(archive.Create(ctx, client.LogOptions{Duplicates: true}))
	check(live.Create(ctx, client.LogOptions{Duplicates: true}))
	fill(ctx, archive)
	start, err := c.LastTx(ctx)
	check(err)

	var taken, tailed, paged atomic.Uint64
	var stop atomic.Bool
	var work sync.WaitGroup
	for range writers {
		work.Go(func() {
			for !stop.Load() {
				check(live.Insert(ctx, taken.Add(1), []byte("event")))
			}
		})
	}
	work.Go(func() {
		for !stop.Load() {
			page(ctx, archive, func() {})
			paged.Add(1)
		}
	})
	var tailing sync.WaitGroup
	tailing.Go(func() { tail(ctx, c, start, &tailed) })
	awaitProgress := func() {
		writes := tailed.Load() + settledWrites
		pages := paged.Load() + 1
		for tailed.Load() < writes || paged.Load() < pages {
			check(ctx.Err())
			time.Sleep(time.Millisecond)
		}
	}

	awaitProgress()
	// This pass is sure to span whatever the test does to the cluster.
	page(ctx, archive, func() {
		fmt.Println("running")
		_, err := io.Copy(io.Discard, os.Stdin)
		check(err)
	})
	awaitProgress()
	stop.Store(true)
	work.Wait()
	check(live.Insert(ctx, 0, []byte("end")))
	tailing.Wait()

	next := uint64(0)
	for entry, err := range live.All().Entries(ctx) {
		check(err)
		expect("live timestamp", entry.Timestamp, next)
		next++
	}
	expect("entries in the log", next-1, taken.Load())
	expect("entries tailed", tailed.Load(), taken.Load())
	fmt.Println("ok")
	log.Printf("%d writes, %d passes over the archive", taken.Load(), paged.Load())
}

func archived(i uint64) (ts uint64, value string) {
	return i / archiveTies, strconv.FormatUint(i%archiveTies, 10)
}

func fill(ctx context.Context, archive client.Log[uint64]) {
	w := archive.NewWriter(ctx, client.WriterOptions{})
	for i := range uint64(archiveEntries) {
		ts, value := archived(i)
		check(w.Add(ts, []byte(value)))
	}
	check(w.Close())
}

// page reads the whole archive, and calls pause after its first entry.
func page(ctx context.Context, archive client.Log[uint64], pause func()) {
	i := uint64(0)
	for entry, err := range archive.All().Entries(ctx) {
		check(err)
		ts, value := archived(i)
		expect("archive timestamp", entry.Timestamp, ts)
		expect("archive value", string(entry.Value), value)
		i++
		if i == 1 {
			pause()
		}
	}
	expect("archive entries", i, archiveEntries)
}

// tail counts inserts up to the one at timestamp 0.
func tail(ctx context.Context, c *client.Client, last client.TxID, count *atomic.Uint64) {
	seen := map[uint64]bool{}
	for tx, err := range c.Tail(ctx, last, client.Filter{}) {
		check(err)
		last++
		expect("transaction", tx.ID, last)
		expect("changes in a transaction", len(tx.Changes), 1)
		ts := tx.Changes[0].Timestamp.Uint64()
		if ts == 0 {
			return
		}
		expect(fmt.Sprint("tailed before: ", ts), seen[ts], false)
		seen[ts] = true
		count.Add(1)
	}
}

func expect[V comparable](what string, got, want V) {
	if got != want {
		log.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

package client_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tidelogdb/tidelog/client"
)

func Example() {
	ctx := context.Background()
	c, err := client.New(client.Options{Addrs: addrs, Timeout: 30 * time.Second})
	check(err)
	defer c.Close()

	deploys := c.Log("deploys")
	check(deploys.Insert(ctx, 2000, []byte("v2 is live")))
	check(deploys.Insert(ctx, 1000, []byte("v1 is live")))

	for entry, err := range deploys.All().Entries(ctx) {
		check(err)
		fmt.Printf("%d %s\n", entry.Timestamp, entry.Value)
	}
	// Output:
	// 1000 v1 is live
	// 2000 v2 is live
}

func ExampleClient_SignedLog() {
	ctx := context.Background()
	c := connect()
	defer c.Close()

	missions := c.SignedLog("missions")
	check(missions.Create(ctx, client.LogOptions{Unit: client.Seconds}))
	ts, err := client.FromTime[int64](time.Date(1969, 7, 20, 20, 17, 0, 0, time.UTC), client.Seconds)
	check(err)
	check(missions.Insert(ctx, ts, []byte("landed")))

	newest, err := missions.Newest(ctx, 1)
	check(err)
	fmt.Println(client.ToTime(newest[0].Timestamp, client.Seconds))
	// Output: 1969-07-20 20:17:00 +0000 UTC
}

func ExampleRange_Page() {
	ctx := context.Background()
	c := connect()
	defer c.Close()

	scores := c.Log("scores")
	for ts := range uint64(5) {
		check(scores.Insert(ctx, ts, nil))
	}
	// A cursor is a string, and can be handed to a browser and back.
	var cursor client.Cursor
	for {
		page, err := scores.All().Reverse().Limit(3).Page(ctx, cursor)
		check(err)
		fmt.Println(len(page.Entries), "from", page.Entries[0].Timestamp)
		cursor = page.Next
		if cursor == "" {
			break
		}
	}
	// Output:
	// 3 from 4
	// 2 from 1
}

func ExampleLog_Insert() {
	ctx := context.Background()
	c := connect()
	defer c.Close()

	alarms := c.Log("alarms")
	check(alarms.Create(ctx, client.LogOptions{MaxAhead: time.Hour}))

	switch err := alarms.Insert(ctx, 1<<60, []byte("far ahead")); {
	case errors.Is(err, client.ErrNotWritten):
		fmt.Println("not written; too far ahead:", errors.Is(err, client.ErrAhead))
	case errors.Is(err, client.ErrOutcomeUnknown):
		fmt.Println("it may be written, or may yet be")
	}
	// Output: not written; too far ahead: true
}

func ExampleTx() {
	ctx := context.Background()
	c := connect()
	defer c.Close()

	orders := c.Log("orders")
	info, err := orders.Info(ctx)
	check(err)

	tx := c.NewTx()
	orders.In(tx).Expect(info.Version) // ErrConflict if it has changed since
	orders.In(tx).Insert(1, []byte("placed"))
	c.Log("audit").In(tx).AddNow([]byte("order 1 placed"))
	size := orders.In(tx).Size()
	check(tx.Commit(ctx))
	fmt.Println(size.Value())
	// Output: 1
}

func ExampleWriter() {
	ctx := context.Background()
	c := connect()
	defer c.Close()

	w := c.Log("readings").NewWriter(ctx, client.WriterOptions{})
	for ts := range uint64(10_000) {
		check(w.Add(ts, []byte("21.5")))
	}
	check(w.Close())
	fmt.Println(w.Stats().Added)
	// Output: 10000
}

func ExampleClient_Tail() {
	ctx := context.Background()
	c := connect()
	defer c.Close()

	after, err := c.LastTx(ctx)
	check(err)
	check(c.Log("jobs/1").Insert(ctx, 1, []byte("started")))

	for tx, err := range c.Tail(ctx, after, client.ByPrefix("jobs/")) {
		check(err)
		for _, change := range tx.Changes {
			fmt.Println(change.Kind, change.Key)
		}
		break // or store tx.ID, to resume from it, and wait for the next
	}
	// Output:
	// create jobs/1
	// ins jobs/1
}

func ExampleClient_SetRule() {
	ctx := context.Background()
	c := connect()
	defer c.Close()

	check(c.SetRule(ctx, client.Rule{Prefix: "rooms/", TTL: 24 * time.Hour, MaxLen: 1000}))

	lobby := c.Log("rooms/lobby")
	check(lobby.Create(ctx, client.LogOptions{MaxLen: 50}))
	info, err := lobby.Info(ctx)
	check(err)
	fmt.Println(info.TTL, info.MaxLen)
	// Output: 24h0m0s 50
}

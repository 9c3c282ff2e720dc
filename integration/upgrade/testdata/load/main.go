// Load is a user's program. The upgrade tests copy it into the source of a release,
// so that it is built against the released Go client.
//
// It writes, reads and tails until its standard input closes. Its arguments are the
// addresses of a cluster. It prints a line for each entry that it was told about:
//
//	acked KEY TIMESTAMP    a write was acknowledged
//	tailed KEY TIMESTAMP   the tail showed an insert
//
// Any error ends it with exit code 1.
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
	writers     = 4
	callTimeout = 45 * time.Second
	maxRunTime  = 10 * time.Minute
	// pause between two writes leaves the servers some of the machine.
	pause = 10 * time.Millisecond
)

func main() {
	log.SetFlags(log.Lmicroseconds)
	ctx, cancel := context.WithTimeout(context.Background(), maxRunTime)
	defer cancel()
	db, err := client.New(client.Options{Addrs: os.Args[1:], Timeout: callTimeout})
	check("connect", err)

	var stopping atomic.Bool
	var writing, tailing sync.WaitGroup
	tailing.Go(func() { tail(ctx, db) })
	for id := range writers {
		writing.Go(func() { write(ctx, db, id, &stopping) })
	}
	_, err = io.Copy(io.Discard, os.Stdin)
	check("read stdin", err)
	stopping.Store(true)
	writing.Wait()
	check("write the end mark", db.Log(endKey).Insert(ctx, 1, []byte("end")))
	tailing.Wait()
	check("close", db.Close())
}

func check(what string, err error) {
	if err != nil {
		log.Fatalf("%s: %v", what, err)
	}
}

// endKey is the log whose first change tells the tail that it has seen all writes.
const endKey = "load-end"

// tail follows the history from its start, which must have no gap and no repeat.
func tail(ctx context.Context, db *client.Client) {
	var last client.TxID
	for tx, err := range db.Tail(ctx, 0, client.Filter{}) {
		check("tail", err)
		if tx.ID != last+1 {
			log.Fatalf("the tail went from transaction %d to %d", last, tx.ID)
		}
		last = tx.ID
		for _, change := range tx.Changes {
			if change.Key == endKey {
				return
			}
			if change.Kind == client.ChangeInsert {
				fmt.Println("tailed", change.Key, change.Timestamp)
			}
		}
	}
	log.Fatal("the tail ended early")
}

// write adds the timestamps 1, 2, 3 and so on to a log of its own, with the timestamp
// as the value. The log keeps duplicates, so a write that ran twice changes its size.
func write(ctx context.Context, db *client.Client, id int, stopping *atomic.Bool) {
	entries := db.Log("load/" + strconv.Itoa(id))
	check("create", entries.Create(ctx, client.LogOptions{Duplicates: true}))
	for ts := uint64(1); !stopping.Load(); ts++ {
		value := strconv.AppendUint(nil, ts, 10)
		var size int64
		var err error
		if ts%2 == 0 {
			tx := db.NewTx()
			entries.In(tx).Insert(ts, value)
			result := entries.In(tx).Size()
			check("commit", tx.Commit(ctx))
			size = result.Value()
		} else {
			check("insert", entries.Insert(ctx, ts, value))
			size, err = entries.Size(ctx)
			check("read", err)
		}
		fmt.Println("acked", entries.Key(), ts)
		if uint64(size) != ts {
			log.Fatalf("%s has %d entries after %d writes", entries.Key(), size, ts)
		}
		time.Sleep(pause)
	}
}

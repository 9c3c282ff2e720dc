package storage_test

import (
	"fmt"
	"log"
	"os"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func Example() {
	dir, err := os.MkdirTemp("", "tidelog")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()

	store, err := storage.Open(dir, storage.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	store.Start()

	now := storage.Instant(time.Now().UnixMilli())
	err = store.Update(now, func(b *storage.Batch) error {
		_, err := b.Add("chat", storage.DefaultTTL,
			storage.Entry{Timestamp: 20, Value: []byte("world")},
			storage.Entry{Timestamp: 10, Value: []byte("hello")})
		return err
	})
	if err != nil {
		log.Fatal(err)
	}

	view, err := store.View()
	if err != nil {
		log.Fatal(err)
	}
	defer view.Close()
	for entry, err := range view.Log("chat").Oldest(storage.All()) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%d %s\n", entry.Timestamp, entry.Value)
	}
	// Output:
	// 10 hello
	// 20 world
}

// Entries expire by the clock that the writer gives, and by no other.
func ExampleBatch_Advance() {
	store, err := storage.Open("/data", storage.Config{FS: vfs.NewMem()})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	b, err := store.Begin()
	if err != nil {
		log.Fatal(err)
	}
	defer b.Close()

	b.Advance(5000)
	if _, err := b.Add("logins", time.Second, storage.Entry{Timestamp: 1}); err != nil {
		log.Fatal(err)
	}
	fmt.Println(b.View().Log("logins").Count(storage.All()))
	b.Advance(6000)
	fmt.Println(b.View().Log("logins").Count(storage.All()))
	b.Publish()
	// Output:
	// 1 <nil>
	// 0 <nil>
}

// exampleStore has three transactions, each with an entry of the log "chat".
func exampleStore(fsys vfs.FS) *storage.Store {
	store := must(storage.Open("/data", storage.Config{FS: fsys}))
	for i, word := range []string{"ebb", "and", "flow"} {
		add(store, "chat", storage.DefaultTTL, storage.Entry{Timestamp: storage.Timestamp(i), Value: []byte(word)})
	}
	return store
}

// A view for each page lets a slow reader hold no files between pages.
func ExampleLog_Page() {
	store := exampleStore(vfs.NewMem())
	defer store.Close()

	query := storage.PageQuery{Range: storage.All(), MaxEntries: 2}
	for more := true; more; more = query.After != nil {
		view, err := store.View()
		if err != nil {
			log.Fatal(err)
		}
		entries, cursor, err := view.Log("chat").Page(query)
		view.Close()
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%d from %q\n", len(entries), entries[0].Value)
		query.After = cursor
	}
	// Output:
	// 2 from "ebb"
	// 1 from "flow"
}

func ExampleView_History() {
	store := exampleStore(vfs.NewMem())
	defer store.Close()
	view, err := store.View()
	if err != nil {
		log.Fatal(err)
	}
	defer view.Close()

	for tx, err := range view.History(2, 0) {
		if err != nil {
			log.Fatal(err)
		}
		for change, err := range tx.Changes() {
			if err != nil {
				log.Fatal(err)
			}
			fmt.Printf("t=%d %s %s\n", tx.ID, change.Key, change.Entry.Value)
		}
	}
	// Output:
	// t=2 chat and
	// t=3 chat flow
}

// A checkpoint becomes a directory of hard links, which travels as one stream.
func ExampleStore_Checkpoint() {
	here := vfs.NewMem()
	there := vfs.NewMem()
	store := exampleStore(here)
	defer store.Close()

	checkpoint, err := store.Checkpoint()
	if err != nil {
		log.Fatal(err)
	}
	defer checkpoint.Close()
	if err := checkpoint.Save("/snapshot", nil); err != nil {
		log.Fatal(err)
	}
	image, err := storage.OpenImage(here, "/snapshot")
	if err != nil {
		log.Fatal(err)
	}
	copied, err := storage.Extract(there, "/copy", image.Archive())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(copied.LastTx())
	// Output: 3
}

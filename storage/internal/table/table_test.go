package table

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func write(t *testing.T, entries map[string]string) *Reader {
	t.Helper()
	file, err := vfs.NewMem().Create("/file")
	if err != nil {
		t.Fatal(err)
	}
	var sorter Sorter
	for key, value := range entries {
		sorter.Add(key, []byte(value))
	}
	out := blockfile.NewWriter(file, 0, 0)
	w := NewWriter(out, press.Quick.Append)
	for key, value := range sorter.Sorted() {
		w.Add(key, value)
	}
	index := w.Finish()
	if err := out.Sync(); err != nil {
		t.Fatal(err)
	}
	blocks := cache.New(20_000)
	return NewReader(blockfile.Reader{File: file, Size: out.Size()}, index, Caches{blocks, blocks})
}

func TestTablesAgreeWithMaps(t *testing.T) {
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 0))
		prefix := strings.Repeat("room/", rng.IntN(3))
		key := func() string {
			return prefix + strings.Repeat("\x00", rng.IntN(3)*rng.IntN(6)) + fmt.Sprintf("%x", rng.IntN(3000))[rng.IntN(2):]
		}
		from := key()
		merged := map[string]string{}
		var cursors []Cursor
		for n := range 3 {
			entries := map[string]string{}
			for range rng.IntN(1 << rng.IntN(13)) {
				entries[key()] = strings.Repeat(fmt.Sprint(n), rng.IntN(1<<rng.IntN(9)))
			}
			r := write(t, entries)
			for _, get := range []func([]byte) ([]byte, bool, error){r.Get, r.Finder().Get} {
				for range 200 {
					k := key()
					want, exists := entries[k]
					if got, found, err := get([]byte(k)); string(got) != want || found != exists || err != nil {
						t.Fatalf("seed %d: %q gave %q, %t, %v", seed, k, got, found, err)
					}
				}
			}
			cursors = slices.Insert(cursors, 0, r.From([]byte(from)))
			maps.Copy(merged, entries)
		}
		c := Merge(cursors)
		for _, k := range slices.Sorted(maps.Keys(merged)) {
			if k >= from && (!c.Next() || string(c.Key()) != k || string(c.Value()) != merged[k]) {
				t.Fatalf("seed %d: the merge is at %q and not at %q: %v", seed, c.Key(), k, c.Err())
			}
		}
		if c.Next() || c.Err() != nil {
			t.Fatalf("seed %d: the merge goes on with %q: %v", seed, c.Key(), c.Err())
		}
	}
}

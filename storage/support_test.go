package storage_test

import (
	"fmt"
	"iter"
	"path/filepath"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

const storeDir = "/store"

// check and must are for calls that a test needs to succeed, in any goroutine.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func collect[T any](seq iter.Seq2[T, error]) (all []T) {
	for v, err := range seq {
		all = append(all, must(v, err))
	}
	return all
}

func same[T comparable](a, b T) bool { return a == b }

func equal[T comparable](t testing.TB, what string, got, want T) {
	if got != want {
		t.Helper()
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func equalSlices[T any](t testing.TB, what string, got, want []T, same func(a, b T) bool) {
	t.Helper()
	for i := range min(len(got), len(want)) {
		if !same(got[i], want[i]) {
			t.Fatalf("%s, item %d of %d: got %+v, want %+v", what, i, len(want), got[i], want[i])
		}
	}
	equal(t, "number of "+what, len(got), len(want))
}

func read(s *storage.Store, use func(*storage.View)) {
	v := must(s.View())
	defer v.Close()
	use(v)
}

// settle does all the maintenance that is due, which must come to an end.
func settle(t testing.TB, s *storage.Store) {
	t.Helper()
	for steps := 0; must(s.Step()); steps++ {
		if steps > 1000 {
			t.Fatalf("maintenance does not end: %+v", s.Stats())
		}
	}
}

func checkNoOrphans(t testing.TB, fsys vfs.FS, s *storage.Store) {
	t.Helper()
	names := must(fsys.List(storeDir))
	listed := s.Stats().Files
	if len(names) != listed+1 {
		t.Fatalf("the manifest lists %d files, and the directory has %v", listed, names)
	}
}

func checkInspect(t testing.TB, fsys vfs.FS, dir string) {
	t.Helper()
	for _, name := range must(fsys.List(dir)) {
		if _, err := storage.Inspect(fsys, filepath.Join(dir, name)); err != nil {
			t.Fatal(err)
		}
	}
}

// openMem opens a store in memory for the length of a test.
func openMem(t testing.TB, config storage.Config) (*storage.Store, *vfs.Mem) {
	mem := vfs.NewMem()
	config.FS = mem
	s := must(storage.Open(storeDir, config))
	t.Cleanup(func() { _ = s.Abandon() })
	return s, mem
}

func update(s *storage.Store, now storage.Instant, write func(*storage.Batch)) {
	check(s.Update(now, func(b *storage.Batch) error {
		write(b)
		return nil
	}))
}

func add(s *storage.Store, key string, ttl time.Duration, entries ...storage.Entry) {
	update(s, 0, func(b *storage.Batch) { must(b.Add(key, ttl, entries...)) })
}

func advance(s *storage.Store, now storage.Instant) { update(s, now, func(*storage.Batch) {}) }

func size(s *storage.Store, key string) (n int64) {
	read(s, func(v *storage.View) { n = must(v.Log(key).Count(storage.All())) })
	return n
}

// numbered returns entries at consecutive timestamps, with values that compress a little.
func numbered(from, count int) []storage.Entry {
	entries := make([]storage.Entry, count)
	for i := range entries {
		n := uint64(from + i)
		entries[i] = storage.Entry{Timestamp: storage.Timestamp(n), Value: fmt.Appendf(nil, "entry %d of %x", n, n*0x9e3779b97f4a7c15)}
	}
	return entries
}

// eventually polls until a condition holds.
func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

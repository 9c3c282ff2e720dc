package storage_test

import (
	"errors"
	"math"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Each transaction adds to two logs, and some delete from both, so a reader
// that sees half of one, or a view that moves, finds the logs unequal.
func TestConcurrentReadersSeeWholeTransactions(t *testing.T) {
	s, mem := openMem(t, storage.Config{
		PageBytes: 200, MemtableBytes: 8000, LateEntries: 20, CacheBytes: 20_000, L0Limit: 2,
		Window: 100 * time.Millisecond, SpanBytes: 4000, CheckInterval: time.Millisecond, StallTimeout: time.Minute,
	})
	s.Start()
	var readers sync.WaitGroup
	var done atomic.Bool
	for range 3 {
		readers.Go(func() {
			for !done.Load() {
				read(s, func(v *storage.View) { compareLogs(t, v) })
				s.Stats()
			}
		})
	}
	for i := range 1500 {
		b := must(s.Begin())
		b.Advance(storage.Instant(i))
		at := shuffled(i, 500)
		for _, key := range []string{"left", "right"} {
			must(b.Add(key, time.Duration(i%3)*time.Second, numbered(at, 3)...))
			if i%10 == 0 {
				check(b.DeleteRange(key, storage.Range{From: storage.Timestamp(at), To: storage.Timestamp(at + 20)}))
			}
		}
		if i%7 != 0 {
			b.Publish()
		}
		b.Close()
		switch i {
		case 700:
			check(s.Flush())
			saveImage(s, "/image")
		case 1000:
			check(s.Restore(must(storage.OpenImage(mem, "/image"))))
		}
	}
	done.Store(true)
	readers.Wait()
	s.Stop()
	checkNoOrphans(t, mem, s)
}

func compareLogs(t *testing.T, v *storage.View) {
	left := collect(v.Log("left").Oldest(storage.All()))
	right := collect(v.Log("right").Newest(storage.All()))
	if count := must(v.Log("left").Count(storage.All())); len(left) != len(right) || count != int64(len(left)) {
		t.Errorf("t=%d: %d entries on the left, counted as %d, and %d on the right", v.LastTx(), len(left), count, len(right))
		return
	}
	for i := range left {
		if twin := right[len(right)-1-i]; !sameEntry(left[i], twin) {
			t.Errorf("t=%d: %v on the left and %v on the right", v.LastTx(), left[i], twin)
		}
	}
	if tail := collect(v.History(v.LastTx(), 0)); len(tail) != min(int(v.LastTx()), 1) {
		t.Errorf("t=%d: the history has %d transactions from there", v.LastTx(), len(tail))
	}
}

func TestViewKeepsItsFilesUntilItIsClosed(t *testing.T) {
	s, mem := openMem(t, storage.Config{})
	add(s, "log", storage.NoExpiry, numbered(0, 100)...)
	check(s.Flush())
	v := must(s.View())
	update(s, 0, func(b *storage.Batch) { check(b.Drop("log")) })
	check(s.Compact())
	equal(t, "entries in the old view", len(collect(v.Log("log").Oldest(storage.All()))), 100)
	v.Close()
	checkNoOrphans(t, mem, s)
}

func TestViewOfAClosedStoreRemovesNoFileOfTheNext(t *testing.T) {
	s, mem := openMem(t, storage.Config{})
	update(s, 0, func(b *storage.Batch) { b.RecordHistory(false) })
	add(s, "log", storage.NoExpiry, numbered(0, 10)...)
	check(s.Flush())
	old := must(s.View())
	update(s, 0, func(b *storage.Batch) { check(b.Drop("log")) })
	check(s.Compact())
	check(s.Close())

	s = must(storage.Open(storeDir, storage.Config{FS: mem}))
	defer s.Close()
	add(s, "log", storage.NoExpiry, numbered(0, 20)...)
	check(s.Flush()) // into files with the same names as the old view's
	equal(t, "entries in the old view", len(collect(old.Log("log").Oldest(storage.All()))), 10)
	old.Close()
	checkNoOrphans(t, mem, s)
}

// A flush takes its layer off the queue a moment before the checkpoint gets the
// files. Each round saves as soon after the first of those as it can.
func TestCheckpointIsSavedWhileItsFlushEnds(t *testing.T) {
	s, mem := openMem(t, storage.Config{})
	s.Start()
	for round := range 400 {
		add(s, "log", storage.NoExpiry, numbered(round, 1)...)
		checkpoint := must(s.Checkpoint())
		for s.Stats().SealedMemtables > 0 {
			runtime.Gosched()
		}
		check(checkpoint.Save("/saved", nil))
		checkpoint.Close()
		image := must(storage.OpenImage(mem, "/saved"))
		equal(t, "last transaction of the image", image.LastTx(), storage.TxID(round+1))
		check(vfs.RemoveDir(mem, "/saved"))
	}
}

// The next store may give the names of the checkpoint's files to others.
func TestCheckpointOfAClosedStoreIsNotSaved(t *testing.T) {
	s, _ := openMem(t, storage.Config{})
	add(s, "log", storage.NoExpiry, numbered(0, 10)...)
	checkpoint := must(s.Checkpoint())
	defer checkpoint.Close()
	check(s.Close())
	equal(t, "error of Save", checkpoint.Save("/saved", nil), storage.ErrClosed)
}

func TestDirectoryHasOneStoreAtATime(t *testing.T) {
	dir := t.TempDir()
	s := must(storage.Open(dir, storage.Config{}))
	if _, err := storage.Open(dir, storage.Config{}); !errors.Is(err, vfs.ErrLocked) {
		t.Errorf("second Open: got %v", err)
	}
	check(s.Close())
	_, viewErr := s.View()
	_, beginErr := s.Begin()
	for _, err := range []error{viewErr, beginErr, s.Flush(), s.Compact(), s.Close()} {
		if !errors.Is(err, storage.ErrClosed) {
			t.Errorf("use of a closed store: got %v", err)
		}
	}
	check(must(storage.Open(dir, storage.Config{})).Close())
}

func TestWritersStallOnAFullDiskAndGoOnWhenThereIsSpace(t *testing.T) {
	t.Run("disk", func(t *testing.T) { stallAndResume(t, syscall.ENOSPC) })
	t.Run("quota", func(t *testing.T) { stallAndResume(t, syscall.EDQUOT) })
}

func stallAndResume(t *testing.T, full syscall.Errno) {
	t.Helper()
	s, mem := openMem(t, storage.Config{MemtableBytes: 1, StallTimeout: 10 * time.Millisecond})
	mem.Intercept(func(op, _ string) error {
		if op == "write" {
			return full
		}
		return nil
	})
	s.Start()
	var accepted int
	write := func() error {
		return s.Update(0, func(b *storage.Batch) error {
			accepted += must(b.Add("log", storage.NoExpiry, numbered(accepted, 1)...))
			return nil
		})
	}
	for range 5 { // four sealed memtables and the working one
		check(write())
	}
	if err := s.Flush(); !errors.Is(err, full) {
		t.Errorf("Flush on a full disk: got %v", err)
	}
	equal(t, "error of one write more", write(), storage.ErrStalled)
	equal(t, "entries while stalled", size(s, "log"), 5)
	mem.Intercept(nil)
	eventually(t, "a write is accepted", func() bool { return write() == nil })
	check(s.Flush())
	equal(t, "entries", size(s, "log"), 6)
}

func TestLinkedImageOpensWithoutSpaceAndGoesItsOwnWay(t *testing.T) {
	s, mem := openMem(t, storage.Config{})
	add(s, "log", storage.NoExpiry, numbered(0, 10)...)
	saveImage(s, "/saved")
	for _, dir := range []string{"/first", "/second"} {
		mem.Intercept(func(op, _ string) error {
			if op == "create" || op == "write" {
				return syscall.ENOSPC
			}
			return nil
		})
		check(must(storage.OpenImage(mem, "/saved")).Link(dir))
		linked := must(storage.Open(dir, storage.Config{FS: mem}))
		equal(t, "entries in "+dir, size(linked, "log"), 10)
		mem.Intercept(nil)
		add(linked, "log", storage.NoExpiry, numbered(10, 5)...)
		check(linked.Close())
	}
}

func TestRestoreWithoutSpaceChangesNothing(t *testing.T) {
	s, mem := openMem(t, storage.Config{})
	add(s, "log", storage.NoExpiry, numbered(0, 10)...)
	checkpoint := must(s.Checkpoint())
	check(checkpoint.Save("/saved", nil))
	checkpoint.Close()
	add(s, "log", storage.NoExpiry, numbered(10, 5)...)
	image := must(storage.OpenImage(mem, "/saved"))
	for _, refused := range []string{"link", "create", "write", "rename"} {
		linked := false // so that there is a link to take back
		mem.Intercept(func(op, _ string) error {
			if op == refused && linked {
				return syscall.ENOSPC
			}
			linked = linked || op == "link"
			return nil
		})
		if err := s.Restore(image); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("Restore without space to %s: got %v", refused, err)
		}
		check(s.Err())
		equal(t, "entries", size(s, "log"), 15)
		_ = mem.Remove(storeDir + "/MANIFEST.tmp") // if it is there, the next manifest replaces it
		checkNoOrphans(t, mem, s)
	}
	mem.Intercept(nil)
	check(s.Restore(image))
	equal(t, "entries restored", size(s, "log"), 10)
}

// Flushes wait while L0 is crowded. They must go on when the compaction that they
// wait for finds no space, also if nothing else happens after that.
func TestQueuedDropIsFlushedWhenCompactionFindsNoSpace(t *testing.T) {
	s, mem := openMem(t, storage.Config{L0Limit: 2, MemtableBytes: 1})
	for i := range 8 {
		add(s, "log", storage.NoExpiry, numbered(10*i, 10)...)
		check(s.Flush())
	}
	update(s, 0, func(b *storage.Batch) { check(b.Drop("log")) })
	update(s, 0, func(b *storage.Batch) { check(b.Create("other", storage.Options{})) }) // seals the drop
	mem.Intercept(func(op, path string) error {
		if op == "write" && strings.HasSuffix(path, ".seg") {
			time.Sleep(20 * time.Millisecond) // for the flusher to go to sleep
			return syscall.ENOSPC
		}
		return nil
	})
	s.Start()
	eventually(t, "the dropped log's segments are gone", func() bool { return s.Stats().SegmentBytes == 0 })
}

func TestStopDoesNotLeaveAWriterWaitingForTheFlusher(t *testing.T) {
	s, mem := openMem(t, storage.Config{MemtableBytes: 1, StallTimeout: time.Hour})
	for i := range 5 { // four sealed memtables and the working one
		add(s, "log", storage.NoExpiry, numbered(i, 1)...)
	}
	mem.Intercept(func(string, string) error { return syscall.ENOSPC })
	s.Start()
	var refused atomic.Bool
	go func() {
		refused.Store(errors.Is(s.Update(0, func(*storage.Batch) error { return nil }), syscall.ENOSPC))
	}()
	eventually(t, "the writer waits", func() bool { return s.Stats().Stalls > 0 })
	s.Stop()
	eventually(t, "the writer has tried the flush itself", refused.Load)
}

func TestRefusedWriteChangesNothing(t *testing.T) {
	s, _ := openMem(t, storage.Config{})
	b := must(s.Begin())
	defer b.Close()
	addError := func(key string, ttl time.Duration, entries ...storage.Entry) error {
		_, err := b.Add(key, ttl, entries...)
		return err
	}
	large := storage.Entry{Value: make([]byte, storage.MaxValueBytes+1)}
	long := strings.Repeat("k", storage.MaxKeyBytes+1)
	_, _, cursorErr := b.View().Log("log").Page(storage.PageQuery{After: []byte("made up")})
	for what, errs := range map[string][2]error{
		"long key":      {addError(long, 0, storage.Entry{}), storage.ErrTooBig},
		"large value":   {addError("log", 0, storage.Entry{}, large), storage.ErrTooBig},
		"many entries":  {addError("log", 0, make([]storage.Entry, storage.MaxTxEntries+1)...), storage.ErrTooBig},
		"fractional":    {addError("log", time.Microsecond, storage.Entry{}), storage.ErrOptions},
		"unknown unit":  {b.Create("log", storage.Options{Unit: 9}), storage.ErrOptions},
		"negative":      {b.Alter("log", storage.Retention{Retain: -time.Second}), storage.ErrOptions},
		"made-up place": {cursorErr, storage.ErrCursor},
	} {
		if !errors.Is(errs[0], errs[1]) {
			t.Errorf("%s: got %v, want %v", what, errs[0], errs[1])
		}
	}
	equal(t, "last transaction", b.EndTx(), 0)
}

func TestBadSettingsAreNamed(t *testing.T) {
	_, err := storage.Open(storeDir, storage.Config{FS: vfs.NewMem(), L0Limit: 1, DeleteDebt: math.NaN(), Window: -time.Hour})
	for _, name := range []string{"L0 limit", "delete debt", "window"} {
		if err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s is not named in: %v", name, err)
		}
	}
}

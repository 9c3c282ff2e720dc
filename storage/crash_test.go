package storage_test

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// quietConfig writes few files for each step, since each operation on them is a test.
func (g *generator) quietConfig(fsys vfs.FS) storage.Config {
	config := g.config(fsys)
	config.MemtableBytes = 1 << 20
	config.SpanBytes = max(config.SpanBytes, 2000)
	config.HistoryFileBytes = 2000
	return config
}

// crashes runs work, and returns what a loss of power could leave before each of
// its file operations: once with just what was synced, and once with a part of the rest.
func (g *generator) crashes(mem *vfs.Mem, work func()) (disks []*vfs.Mem) {
	mem.Intercept(func(string, string) error {
		disks = append(disks, mem.Crash(nil), mem.Crash(g.Rand))
		return nil
	})
	defer mem.Intercept(nil)
	work()
	return disks
}

// checkRecovery opens a disk, which must hold one of some states and take writes.
func (g *generator) checkRecovery(t *testing.T, disk *vfs.Mem, states ...*model) {
	t.Helper()
	s := must(storage.Open(storeDir, g.quietConfig(disk)))
	checkNoOrphans(t, disk, s)
	checkInspect(t, disk, storeDir)
	m := states[len(states)-1]
	read(s, func(v *storage.View) {
		for _, state := range states {
			if v.LastTx() == state.last && v.Clock() == state.clock {
				m = state
			}
		}
		g.checkAll(t, v, m)
	})
	m = g.batch(t, s, m)
	check(s.Flush())
	read(s, func(v *storage.View) { g.checkHistory(t, v, m) })
	checkInspect(t, disk, storeDir)
	check(s.Close())
}

// distinctBatch is batch, and moves the clock so that states can be told apart.
func (g *generator) distinctBatch(t *testing.T, s *storage.Store, m *model) *model {
	m = g.batch(t, s, m).clone()
	m.advance(m.clock + 1)
	check(s.Update(m.clock, func(*storage.Batch) error { return nil }))
	return m
}

func TestCrashAtAnyFileOperationLeavesAWholeState(t *testing.T) {
	eachSeed(t, *seeds/10, func(t *testing.T, g *generator) {
		mem := vfs.NewMem()
		m := newModel()
		var s *storage.Store
		// through checks every crash in work, which takes the disk from m to next.
		through := func(next *model, work func()) {
			t.Helper()
			for _, disk := range g.crashes(mem, work) {
				g.checkRecovery(t, disk, m, next)
			}
			m = next
			g.checkRecovery(t, mem.Crash(nil), m)
		}
		through(m, func() { s = must(storage.Open(storeDir, g.quietConfig(mem))) })
		grow := func() {
			for range 5 {
				through(g.distinctBatch(t, s, m), func() { check(s.Flush()) })
				through(m, func() { settle(t, s) })
			}
		}
		grow()
		through(g.distinctBatch(t, s, m), func() { saveImage(s, "/image") })
		saved := m
		grow()
		through(m, func() { check(s.Compact()) })
		through(saved, func() { check(s.Restore(must(storage.OpenImage(mem, "/image")))) })
		through(g.distinctBatch(t, s, m), func() { check(s.Close()) })
	})
}

func saveImage(s *storage.Store, dir string) {
	c := must(s.Checkpoint())
	defer c.Close()
	check(c.Save(dir, nil))
}

func TestImageIsWholeOrAbsentAfterACrash(t *testing.T) {
	eachSeed(t, *seeds/10, func(t *testing.T, g *generator) {
		mem := vfs.NewMem()
		m := newModel()
		s := must(storage.Open(storeDir, g.quietConfig(mem)))
		defer s.Close()
		for range 4 {
			check(s.Flush())
			m = g.batch(t, s, m)
		}
		verify := func(dir string, work func()) {
			disks := append(g.crashes(mem, work), mem.Crash(nil))
			for i, disk := range disks {
				if _, err := disk.OpenRead(dir + "/MANIFEST"); errors.Is(err, fs.ErrNotExist) && i < len(disks)-1 {
					continue
				}
				restored := must(storage.Open("/restored", g.quietConfig(disk)))
				check(restored.Restore(must(storage.OpenImage(disk, dir))))
				read(restored, func(v *storage.View) { g.checkAll(t, v, m) })
				check(restored.Close())
			}
		}
		verify("/images/saved", func() { saveImage(s, "/images/saved") })
		verify("/copy", func() { must(storage.Extract(mem, "/copy", must(storage.OpenImage(mem, "/images/saved")).Archive())) })
	})
}

// A full disk is temporary: the store goes on, or fails where the outcome is in
// doubt. Any other error stops it. Either way the disk holds a whole state.
func TestFailedFileOperationLosesNothingThatWasFlushed(t *testing.T) {
	for _, cause := range []error{syscall.ENOSPC, syscall.EIO} {
		reached := true
		for nth := 0; reached; nth++ {
			t.Run(fmt.Sprintf("%v at operation %d", cause, nth), func(t *testing.T) { reached = failOperation(t, cause, nth) })
			reached = reached && nth < 1000
		}
	}
}

func failOperation(t *testing.T, cause error, nth int) (reached bool) {
	g := &generator{Rand: rand.New(rand.NewPCG(1, 1)), keys: 3, spread: 50, gentle: true}
	mem := vfs.NewMem()
	s := must(storage.Open(storeDir, g.quietConfig(mem)))
	flushed := g.distinctBatch(t, s, g.batch(t, s, newModel()))
	check(s.Flush())
	m := g.distinctBatch(t, s, g.batch(t, s, flushed))
	var failedOp string
	mem.Intercept(func(op, _ string) error {
		nth--
		if nth != -1 {
			return nil
		}
		failedOp = op
		return cause
	})
	err := s.Compact()
	mem.Intercept(nil)
	switch {
	case err == nil && failedOp != "" && failedOp != "remove":
		t.Fatalf("a failed %s went unnoticed", failedOp)
	case err == nil || errors.Is(err, syscall.ENOSPC):
		check(s.Compact())
		read(s, func(v *storage.View) { g.checkAll(t, v, m) })
		flushed = m
	case errors.Is(cause, syscall.ENOSPC) && failedOp != "syncdir":
		t.Fatalf("a full disk at %s gave %v", failedOp, err)
	default:
		_, refusal := s.Begin()
		equal(t, "error of a failed store", refusal, err)
	}
	check(s.Abandon())
	g.checkRecovery(t, mem.Crash(g.Rand), flushed, m)
	g.checkRecovery(t, mem, flushed, m)
	return failedOp != ""
}

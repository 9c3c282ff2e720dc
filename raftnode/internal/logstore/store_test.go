package logstore

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

func TestStoreAgreesWithItsModel(t *testing.T) {
	t.Parallel()
	rng := newRand(t)
	s := newStore(t)
	m := &model{term: 1}
	next := uint64(1)
	dropThrough := func(index uint64) {
		m.entries = slices.DeleteFunc(m.entries, func(e *raft.Log) bool { return e.Index <= index })
	}
	for step := range 300 {
		op := rng.IntN(16)
		if len(m.entries) == 0 {
			op = 15
		}
		some := func() *raft.Log { return m.entries[rng.IntN(len(m.entries))] }
		switch op {
		case 0:
			m.term++
			m.voteTerm = m.term
			m.candidate = fmt.Sprint("node", step)
			vote(t, s, m.term, m.candidate)
		case 1:
			from := some().Index
			must(t, s.DeleteRange(from, next-1))
			m.entries = m.entries[:from-m.entries[0].Index]
			next = from
		case 2:
			must(t, s.AwaitDurable(next-1))
			through := s.Trailing(some().Index, rng.Int64N(20_000))
			must(t, s.Truncate(through))
			dropThrough(through)
		case 3: // a snapshot that matches, one that conflicts, or one past the end
			e := some()
			index := e.Index
			term := e.Term + rng.Uint64N(2)
			if rng.IntN(4) == 0 {
				index = next + rng.Uint64N(50)
			}
			must(t, s.Reconcile(index, term))
			if index != e.Index || term != e.Term {
				dropThrough(index)
			}
			next = max(next, index+1)
		case 4:
			must(t, s.Rewrite())
		case 5:
			must(t, s.AwaitDurable(next-1))
			s = reopen(t, s)
		case 6:
			s.Overlap(m.term, next-1)
		case 7:
			must(t, s.Verify())
		default:
			for range 1 + rng.IntN(1<<rng.IntN(8)) {
				m.entries = append(m.entries, command(next, m.term, rng.IntN(1<<rng.IntN(15))))
				next++
			}
			_, last := s.Bounds()
			firstNew := slices.IndexFunc(m.entries, func(e *raft.Log) bool { return e.Index > last })
			must(t, s.StoreLogs(m.entries[firstNew:]))
		}
		s.transactionMu.Lock()
		err := errors.Join(checkPages(s.config.Path, unpaced), checkWitnessIsCurrent(s, m))
		s.transactionMu.Unlock()
		if err = errors.Join(err, m.compare(s)); err != nil {
			t.Fatalf("step %d, operation %d: %v", step, op, err)
		}
	}
}

func checkWitnessIsCurrent(s *Store, m *model) error {
	var want uint32
	for _, entry := range m.entries {
		if entry.Index <= s.drained.Load() {
			want += checksum(entry)
		}
	}
	said, witnessErr := readWitness(s.config.Path + WitnessSuffix)
	transaction, err := newestTransaction(s.config.Path)
	if said.transaction != transaction || said.sum != want {
		return fmt.Errorf("the witness has %d for transaction %d, want %d for %d", said.sum, said.transaction, want, transaction)
	}
	return errors.Join(witnessErr, err)
}

func TestTrailingKeepsTheBytesAskedFor(t *testing.T) {
	s := newStore(t)
	must(t, s.StoreLogs([]*raft.Log{command(5, 1, 1000), command(6, 1, 1000), command(7, 1, 1000)}))
	size := s.Bytes(6, 7)
	for keep, want := range map[int64]uint64{0: 7, 1: 6, size: 6, size + 1: 5, 10 * size: 4} {
		if got := s.Trailing(7, keep); got != want {
			t.Errorf("keeping %d bytes frees the log through %d, want %d", keep, got, want)
		}
	}
}

func TestMemoryIsBoundedInBytes(t *testing.T) {
	t.Parallel()
	s := newStore(t)
	m := &model{term: 1}
	for index := range uint64(6) {
		m.entries = append(m.entries, command(index+1, 1, cacheBytes/4))
		must(t, s.StoreLog(m.entries[index]))
	}
	if len(s.cache) > 4 {
		t.Errorf("%d entries of a quarter of the cache each are in memory", len(s.cache))
	}
	must(t, m.compare(s))
}

func TestCrashWithinAVoteGivesItToNobody(t *testing.T) {
	s := newStore(t)
	vote(t, s, 2, "a")
	must(t, s.SetUint64([]byte(termKey), 3))
	must(t, s.SetUint64([]byte(voteTermKey), 3))
	must(t, (&model{term: 3, voteTerm: 2, candidate: "a"}).compare(reopen(t, s)))
}

func TestFailedStoreEndsTheVoterWithoutAPanic(t *testing.T) {
	s := newStore(t)
	s.Interrupt()
	var voter sync.WaitGroup
	voter.Go(func() { t.Errorf("the caller went on, with %v", s.SetUint64([]byte(termKey), 2)) })
	voter.Wait()
	must(t, (&model{term: 1}).compare(reopen(t, s)))
}

func TestGapFailsTheStore(t *testing.T) {
	for name, leaveGap := range map[string]func(*Store) error{
		"append": func(s *Store) error { return s.StoreLog(command(4, 1, 0)) },
		"delete": func(s *Store) error { return s.DeleteRange(1, 1) },
	} {
		s := newStore(t)
		m := &model{term: 1, entries: []*raft.Log{command(1, 1, 0), command(2, 1, 0)}}
		var reported error
		s.config.Failed = func(err error) { reported = err }
		must(t, s.StoreLogs(m.entries))
		if err := leaveGap(s); err == nil || !errors.Is(reported, err) {
			t.Errorf("%s gave %v, and the owner was told %v", name, err, reported)
		}
		must(t, m.compare(reopen(t, s)))
	}
}

func TestFullDiskIsSatOut(t *testing.T) {
	s := newStore(t)
	fullCalls := 0
	s.config.Full = func() { fullCalls++ }
	must(t, s.write(func() error {
		full := &fs.PathError{Op: "write", Err: syscall.ENOSPC}
		return []error{full, fmt.Errorf("file resize error: %s", full.Error()), nil}[fullCalls]
	}))
	s.config.Full = s.Interrupt
	if err := s.write(func() error { return syscall.ENOSPC }); !errors.Is(err, errClosed) {
		t.Errorf("an interrupted write gave %v", err)
	}
}

func TestLogIsRefusedToOthers(t *testing.T) {
	t.Parallel()
	s := newStore(t)
	if _, err := Open(s.config, "me"); !errors.Is(err, vfs.ErrLocked) {
		t.Errorf("a second Open gave %v", err)
	}
	must(t, s.Close())
	if _, err := Open(s.config, "you"); err == nil {
		t.Error("another node opened the log")
	}
}

func TestRewriteLeavesNothingThatWasTruncated(t *testing.T) {
	s := newStore(t)
	m := &model{term: 2, voteTerm: 2, candidate: "a", entries: []*raft.Log{command(2, 1, 10)}}
	vote(t, s, 2, "a")
	must(t, s.StoreLogs([]*raft.Log{command(1, 1, 100_000), m.entries[0]}))
	must(t, s.Truncate(1))
	holdsFirst := func(path string) bool {
		data, err := os.ReadFile(path)
		must(t, err)
		return bytes.Contains(data, command(1, 1, 10).Data)
	}
	if !holdsFirst(s.config.Path) || !holdsFirst(s.journalPath()) {
		t.Fatal("truncation alone cleared the entry, so this test shows nothing")
	}
	must(t, s.Rewrite())
	if holdsFirst(s.config.Path) || holdsFirst(s.journalPath()) {
		t.Error("the truncated entry is still in a file")
	}
	must(t, m.compare(reopen(t, s)))
}

// failingFS fails one kind of operation.
type failingFS struct {
	vfs.FS
	op string
}

func (f failingFS) Rename(from, to string) error {
	if f.op == "rename" {
		return syscall.EIO
	}
	return f.FS.Rename(from, to)
}

func (f failingFS) SyncDir(dir string) error {
	if f.op == "syncdir" {
		return syscall.EIO
	}
	return f.FS.SyncDir(dir)
}

func TestRewriteCutShortLosesNothing(t *testing.T) {
	for _, op := range []string{"rename", "syncdir"} {
		s := newStore(t)
		m := &model{term: 2, voteTerm: 2, candidate: "a", entries: []*raft.Log{command(1, 1, 10)}}
		vote(t, s, 2, "a")
		must(t, s.StoreLogs(m.entries))
		s.config.FS = failingFS{vfs.OS(), op}
		if s.Rewrite() == nil || s.StoreLog(command(2, 2, 0)) == nil {
			t.Errorf("the store went on after %s failed", op)
		}
		s.config.FS = vfs.OS()
		must(t, m.compare(reopen(t, s)))
		if _, err := os.Stat(s.config.Path + tempSuffix); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("after %s failed, the copy is still there: %v", op, err)
		}
	}
}

func TestRewriteKeepsWhatIsAppendedMeanwhile(t *testing.T) {
	t.Parallel()
	s := newStore(t)
	m := &model{term: 1}
	s.Overlap(1, 0)
	var rewriter sync.WaitGroup
	rewriter.Go(func() {
		for range 5 {
			if err := s.Rewrite(); err != nil {
				t.Error(err)
			}
		}
	})
	for index := uint64(1); index <= 200; index++ {
		m.entries = append(m.entries, command(index, 1, 100))
		must(t, s.StoreLog(m.entries[index-1]))
		must(t, s.AwaitDurable(index-index%10))
	}
	rewriter.Wait()
	must(t, m.compare(reopen(t, s)))
}

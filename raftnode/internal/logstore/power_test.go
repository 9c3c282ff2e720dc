package logstore

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/journal"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// splitFS keeps the journal in memory, where what is synced is known. bbolt opens its file
// by itself, and each of its transactions is atomic; the witness is written after each.
type splitFS struct {
	vfs.FS
	memory *vfs.Mem
	// step is called before each change to the journal, and after each transaction.
	step func()
}

func (f *splitFS) of(path string) vfs.FS {
	if strings.Contains(path, JournalSuffix) {
		return f.memory
	}
	return f.FS
}

func (f *splitFS) Open(path string) (vfs.File, error)     { return f.of(path).Open(path) }
func (f *splitFS) OpenRead(path string) (vfs.File, error) { return f.of(path).OpenRead(path) }
func (f *splitFS) Remove(path string) error               { return f.of(path).Remove(path) }
func (f *splitFS) Rename(from, to string) error           { return f.of(to).Rename(from, to) }
func (f *splitFS) SyncDir(dir string) error               { return f.memory.SyncDir(dir) }

func (f *splitFS) Create(path string) (vfs.File, error) {
	file, err := f.of(path).Create(path)
	if err == nil && strings.HasSuffix(path, WitnessSuffix) {
		file = witnessFile{file, f}
	}
	return file, err
}

type witnessFile struct {
	vfs.File
	fs *splitFS
}

func (w witnessFile) WriteAt(p []byte, offset int64) (int, error) {
	defer w.fs.step()
	return w.File.WriteAt(p, offset)
}

// powerTrial cuts the power at each step of each operation on a store.
type powerTrial struct {
	t      *testing.T
	rng    *rand.Rand
	fs     *splitFS
	config Config
	store  *Store
	// remains is the path of the log that a loss of power has left.
	remains string

	// What is left must lie between the models from before and after the operation.
	before, after model
	operation     string
	losses        map[string]int
}

func newPowerTrial(t *testing.T) *powerTrial {
	p := &powerTrial{t: t, rng: newRand(t), remains: filepath.Join(t.TempDir(), "raft.db"), losses: map[string]int{}}
	p.fs = &splitFS{FS: vfs.OS(), memory: vfs.NewMem(), step: p.cutPower}
	p.config = configAt(filepath.Join(t.TempDir(), "raft.db"))
	p.config.FS = p.fs
	p.config.JournalBytes = 2 * journal.MinBytes
	must(t, vfs.MkdirAll(p.fs.memory, filepath.Dir(p.config.Path)))
	must(t, Create(p.fs, p.config.Path, "me", 1))
	p.after.term = 1
	p.fs.memory.Intercept(func(string, string) error {
		p.cutPower()
		return nil
	})
	p.do("first start", func(*model) {}, p.open)
	t.Cleanup(func() { must(t, p.store.Close()) })
	return p
}

func (p *powerTrial) open() (err error) {
	p.store, err = openIdle(p.config, "me")
	return err
}

func (p *powerTrial) do(operation string, effect func(*model), run func() error) {
	p.operation = operation
	p.before = p.after
	p.after.entries = slices.Clone(p.after.entries)
	effect(&p.after)
	must(p.t, run())
	p.before = p.after
	p.cutPower()
}

// remainingJournal has what was synced, and a random choice of the other sectors.
func (p *powerTrial) remainingJournal() (data []byte, exists bool) {
	const sectorBytes = 512
	path := p.config.Path + JournalSuffix
	data, err := vfs.ReadFile(p.fs.memory.Crash(p.rng), path)
	if err != nil {
		return nil, false
	}
	synced, _ := vfs.ReadFile(p.fs.memory.Crash(nil), path)
	written, _ := vfs.ReadFile(p.fs.memory, path)
	if len(synced) == 0 || !slices.Equal(synced[:sectorBytes], written[:sectorBytes]) {
		return data, true // one file is replacing another
	}
	keptOfFour := p.rng.IntN(5)
	for at := 0; at < len(synced); at += sectorBytes {
		if p.rng.IntN(4) < keptOfFour {
			copy(synced[at:at+sectorBytes], written[at:])
		}
	}
	return synced, true
}

func (p *powerTrial) cutPower() {
	t := p.t
	p.losses[p.operation]++
	file, err := os.ReadFile(p.config.Path)
	must(t, errors.Join(err, removeIfExists(vfs.OS(), p.remains), removeIfExists(vfs.OS(), p.remains+WitnessSuffix)))
	must(t, os.WriteFile(p.remains, file, 0o600))
	if witness, err := os.ReadFile(p.config.Path + WitnessSuffix); err == nil { // the latest asks the most
		must(t, os.WriteFile(p.remains+WitnessSuffix, witness, 0o600))
	}
	remains := &splitFS{FS: vfs.OS(), memory: vfs.NewMem(), step: func() {}}
	must(t, vfs.MkdirAll(remains.memory, filepath.Dir(p.remains)))
	if data, exists := p.remainingJournal(); exists {
		must(t, vfs.WriteFile(remains, p.remains+JournalSuffix, data))
	}
	config := configAt(p.remains)
	config.FS = remains
	config.JournalBytes = 0
	s, err := openIdle(config, "me")
	if err == nil {
		err = errors.Join(p.compare(s), s.Close())
	}
	if err != nil {
		t.Fatalf("a loss of power in %s has changed the log: %v", p.operation, err)
	}
}

func (p *powerTrial) compare(s *Store) error {
	errBefore := p.before.compare(s)
	if errBefore == nil || p.after.compare(s) == nil {
		return nil
	}
	return errBefore
}

func TestPowerLossAtAnyStepLosesNothing(t *testing.T) {
	t.Parallel()
	p := newPowerTrial(t)
	rng := p.rng
	next := uint64(1)
	unchanged := func(*model) {}
	for step := range 90 {
		entries := p.after.entries
		op := step % 10
		if step >= 30 {
			op = rng.IntN(14)
		}
		if len(entries) == 0 {
			op = 9
		}
		switch op {
		case 1:
			p.do("a drain", unchanged, p.store.drain)
		case 2:
			p.do("a confirmation", unchanged, p.store.confirm)
		case 4:
			kept := rng.IntN(len(entries))
			last := next - 1
			next = entries[kept].Index
			p.do("a truncation of the tail", func(m *model) { m.entries = m.entries[:kept] }, func() error { return p.store.DeleteRange(next, last) })
			term := p.after.term + 1
			p.do("a new term", func(m *model) { m.term = term }, func() error { return p.store.RaiseTerm(term) })
		case 6:
			removed := 1 + rng.IntN(len(entries))
			if removed == len(entries) && removed > 1 { // that takes two transactions
				p.truncate(removed - 1)
				removed = 1
			}
			p.truncate(removed)
			if len(p.after.entries) == 0 {
				next += rng.Uint64N(3) // as after a snapshot
			}
		case 7:
			p.do("a rewrite", unchanged, p.store.Rewrite)
		case 8:
			p.do("a restart", unchanged, func() error { return errors.Join(p.store.Close(), p.open()) })
		default:
			var batch []*raft.Log
			for range 1 + rng.IntN(3) {
				batch = append(batch, command(next, p.after.term, rng.IntN(1<<(6+rng.IntN(11)))))
				next++
			}
			p.do("an append", func(m *model) { m.entries = append(m.entries, batch...) }, func() error { return p.store.StoreLogs(batch) })
		}
	}
	t.Log("losses of power:", p.losses)
}

func (p *powerTrial) truncate(entries int) {
	through := p.after.entries[entries-1].Index
	p.do("a truncation of the head", func(m *model) { m.entries = m.entries[entries:] }, func() error { return p.store.Truncate(through) })
}

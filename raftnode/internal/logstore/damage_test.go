package logstore

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// sampleLog is a closed log with a vote, a branch page and an overflow page.
type sampleLog struct {
	model
	path      string
	data      []byte
	witness   []byte
	pageBytes int
	live      []uint64 // pages
}

// configWithoutJournal has each append make a transaction of the file.
func configWithoutJournal(path string) Config {
	config := configAt(path)
	config.JournalBytes = 0
	return config
}

func newSampleLog(t *testing.T) *sampleLog {
	path := filepath.Join(t.TempDir(), "raft.db")
	must(t, Create(vfs.OS(), path, "me", 1))
	s := open(t, configWithoutJournal(path))
	sp := &sampleLog{model: model{term: 7, voteTerm: 7, candidate: "candidate"}, path: s.config.Path}
	for index := uint64(250); index < 262; index++ {
		sp.entries = append(sp.entries, command(index, 3, os.Getpagesize()/8))
	}
	sp.entries[0] = command(250, 3, os.Getpagesize())
	// Entries that a new leader overwrote leave pages that differ only in the term.
	must(t, s.StoreLogs(sp.entries[:2]))
	for index := uint64(252); index < 280; index++ {
		must(t, s.StoreLog(command(index, 2, os.Getpagesize()/8)))
	}
	must(t, s.DeleteRange(252, 279))
	vote(t, s, sp.term, sp.candidate)
	for chunk := range slices.Chunk(sp.entries[2:], 2) {
		must(t, s.StoreLogs(chunk))
	}
	must(t, s.Close())

	file, err := os.Open(sp.path)
	must(t, err)
	defer file.Close()
	w := &pageWalk{file: file, seen: map[uint64]bool{}, pace: unpaced}
	root, err := w.findRoot()
	must(t, errors.Join(err, (&bucketWalk{pageWalk: w, ofBuckets: true}).page(root, nil)))
	sp.data = make([]byte, w.pages*w.pageBytes)
	sp.pageBytes = int(w.pageBytes)
	sp.live = append([]uint64{0, 1}, slices.Sorted(maps.Keys(w.seen))...)
	_, err = file.ReadAt(sp.data, 0)
	must(t, err)
	sp.witness, err = os.ReadFile(sp.path + WitnessSuffix)
	must(t, err)
	return sp
}

// checkOpen opens a log with the given bytes. Either that fails, naming the file
// and leaving it untouched, or the damage makes no difference. It reports which.
func (sp *sampleLog) checkOpen(t *testing.T, data []byte, what string, at int) (refused bool) {
	t.Helper()
	file, err := os.OpenFile(sp.path, os.O_WRONLY, 0)
	must(t, err)
	_, err = file.Write(data)
	must(t, errors.Join(err, file.Truncate(int64(len(data))), file.Close()))
	must(t, os.WriteFile(sp.path+WitnessSuffix, sp.witness, 0o600))
	s, err := Open(configWithoutJournal(sp.path), "me")
	if err == nil {
		if err := errors.Join(sp.compare(s), s.Close()); err != nil {
			t.Errorf("%s %d went unnoticed: %v", what, at, err)
		}
		return false
	}
	after, _ := os.ReadFile(sp.path)
	isDamage := errors.Is(err, codec.ErrCorrupt) || errors.Is(err, codec.ErrVersion)
	if !isDamage || !strings.Contains(err.Error(), sp.path) || !bytes.Equal(after, data) {
		t.Errorf("%s %d: %v; file untouched: %v", what, at, err, bytes.Equal(after, data))
	}
	return true
}

func TestFlippedBitIsRefusedOrHarmless(t *testing.T) {
	t.Parallel()
	rng := newRand(t)
	sp := newSampleLog(t)
	refusals := 0
	flip := func(bit int) {
		data := slices.Clone(sp.data)
		data[bit/8] ^= 1 << (bit % 8)
		if sp.checkOpen(t, data, "flipped bit", bit) {
			refusals++
		}
	}
	for _, id := range sp.live {
		start := int(id) * sp.pageBytes
		used := len(bytes.TrimRight(sp.data[start:start+sp.pageBytes], "\x00"))
		for range 150 {
			flip(8*start + rng.IntN(8*used))
		}
		// The header and the elements, where one bit can hide or redirect whole entries.
		for bit := 0; id > 1 && bit < 8*5*headerBytes; bit++ {
			flip(8*start + bit)
		}
	}
	if sp.checkOpen(t, sp.data, "no damage", 0) || refusals == 0 {
		t.Errorf("the sound file was refused, or none of the damaged ones (%d)", refusals)
	}
}

func TestWrongPageNumberIsRefused(t *testing.T) {
	t.Parallel()
	sp := newSampleLog(t)
	numbers := 0
	for _, id := range sp.live[2:] {
		for at := int(id) * sp.pageBytes; at+8 <= (int(id)+1)*sp.pageBytes; at++ {
			right := native.Uint64(sp.data[at:])
			if !slices.Contains(sp.live[2:], right) {
				continue
			}
			numbers++
			for wrong := range uint64(len(sp.data) / sp.pageBytes) {
				data := slices.Clone(sp.data)
				native.PutUint64(data[at:], wrong)
				sp.checkOpen(t, data, fmt.Sprintf("page %d for page %d at offset", wrong, right), at)
			}
		}
	}
	if numbers < 4 {
		t.Errorf("found only %d page numbers", numbers)
	}
}

func TestWitnessThatSaysNothingIsNoDamage(t *testing.T) {
	t.Parallel()
	sp := newSampleLog(t)
	earlier := sp.witness
	s := open(t, configWithoutJournal(sp.path))
	sp.entries = append(sp.entries, command(262, 3, 0))
	must(t, errors.Join(s.StoreLog(command(262, 3, 0)), s.Close()))
	for _, witness := range [][]byte{earlier, earlier[:10], make([]byte, len(earlier)), nil} {
		must(t, os.Remove(sp.path+WitnessSuffix))
		if witness != nil {
			must(t, os.WriteFile(sp.path+WitnessSuffix, witness, 0o600))
		}
		s = open(t, configWithoutJournal(sp.path))
		must(t, errors.Join(sp.compare(s), s.Close()))
	}
}

func TestNewLogIsNotHeldToTheOldWitness(t *testing.T) {
	s := newStore(t)
	must(t, errors.Join(s.Close(), Create(s.config.FS, s.config.Path, "me", 1)))
	if _, err := os.Stat(s.config.Path + WitnessSuffix); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the old witness is still there: %v", err)
	}
}

func TestCutFileIsRefused(t *testing.T) {
	t.Parallel()
	sp := newSampleLog(t)
	for size := len(sp.data) - 1; size > -sp.pageBytes/3; size -= sp.pageBytes / 3 {
		if !sp.checkOpen(t, sp.data[:max(size, 0)], "a cut at", size) {
			t.Errorf("a cut at %d was accepted", size)
		}
	}
}

func TestDamageWhileOpenFailsTheStore(t *testing.T) {
	for name, read := range map[string]func(*Store) error{
		"GetLog":  func(s *Store) error { return s.GetLog(255, new(raft.Log)) },
		"Verify":  (*Store).Verify,
		"Rewrite": (*Store).Rewrite,
	} {
		sp := newSampleLog(t)
		var reported error
		config := configWithoutJournal(sp.path)
		config.Failed = func(err error) { reported = err }
		s := open(t, config)
		file, err := os.OpenFile(sp.path, os.O_WRONLY, 0)
		must(t, err)
		for _, id := range sp.live {
			start := int(id) * sp.pageBytes
			if at := bytes.Index(sp.data[start:start+sp.pageBytes], []byte("<255/3>")); at >= 0 {
				_, err = file.WriteAt([]byte("!"), int64(start+at))
			}
		}
		must(t, errors.Join(err, file.Close()))
		if err := read(s); !errors.Is(err, codec.ErrCorrupt) || !errors.Is(reported, codec.ErrCorrupt) {
			t.Errorf("%s gave %v, and the owner was told %v", name, err, reported)
		}
	}
}

func TestChecksumCoversIndexTermTypeAndData(t *testing.T) {
	for name, change := range map[string]func(*raft.Log){
		"index":    func(e *raft.Log) { e.Index++ },
		"term":     func(e *raft.Log) { e.Term++ },
		"type":     func(e *raft.Log) { e.Type++ },
		"data":     func(e *raft.Log) { e.Data[0]++ },
		"checksum": func(e *raft.Log) { e.Extensions = nil },
	} {
		entry := command(1, 1, 0)
		seal(entry)
		must(t, Verify(entry))
		change(entry)
		if !errors.Is(Verify(entry), codec.ErrCorrupt) {
			t.Errorf("a changed %s passes", name)
		}
	}
}

package logstore

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

var seedFlag = flag.Uint64("seed", 0, "the seed of the random tests; 0 picks one")

func newRand(t *testing.T) *rand.Rand {
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("seed %d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func configAt(path string) Config {
	return Config{FS: vfs.OS(), Path: path, JournalBytes: 256 << 10, Full: func() {}, Failed: func(error) {}, Synced: func(time.Duration) {}}
}

func newStore(t *testing.T) *Store {
	path := filepath.Join(t.TempDir(), "raft.db")
	must(t, Create(vfs.OS(), path, "me", 1))
	return open(t, configAt(path))
}

func open(t *testing.T, config Config) *Store {
	t.Helper()
	s, err := Open(config, "me")
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func reopen(t *testing.T, s *Store) *Store {
	t.Helper()
	must(t, s.Close())
	return open(t, s.config)
}

func command(index, term uint64, bytesOfData int) *raft.Log {
	label := fmt.Appendf(nil, "<%d/%d>", index, term)
	return &raft.Log{Index: index, Term: term, Type: raft.LogCommand, Data: bytes.Repeat(label, 1+bytesOfData/len(label))}
}

func vote(t *testing.T, s *Store, term uint64, candidate string) {
	must(t, s.SetUint64([]byte(termKey), term))
	must(t, s.SetUint64([]byte(voteTermKey), term))
	must(t, s.Set([]byte(candidateKey), []byte(candidate)))
}

// model is what a store should hold.
type model struct {
	entries        []*raft.Log
	term, voteTerm uint64
	candidate      string
}

func (m *model) compareVote(s *Store) error {
	term, termErr := s.GetUint64([]byte(termKey))
	voteTerm, voteErr := s.GetUint64([]byte(voteTermKey))
	candidate, err := s.Get([]byte(candidateKey))
	if err = errors.Join(termErr, voteErr, err); err != nil {
		return err
	}
	if term != m.term || voteTerm != m.voteTerm || string(candidate) != m.candidate {
		return fmt.Errorf("term %d with a vote for %q in %d, want %d, %q and %d",
			term, candidate, voteTerm, m.term, m.candidate, m.voteTerm)
	}
	return nil
}

func (m *model) compare(s *Store) error {
	var wantFirst, wantLast uint64
	if len(m.entries) > 0 {
		wantFirst = m.entries[0].Index
		wantLast = m.entries[len(m.entries)-1].Index
	}
	if first, last := s.Bounds(); first != wantFirst || last != wantLast {
		return fmt.Errorf("entries %d to %d, want %d to %d", first, last, wantFirst, wantLast)
	}
	var got raft.Log
	var size int64
	for _, want := range m.entries {
		if err := s.GetLog(want.Index, &got); err != nil {
			return err
		}
		if got.Index != want.Index || got.Term != want.Term || got.Type != want.Type || !bytes.Equal(got.Data, want.Data) {
			return fmt.Errorf("entry %d is not the one that was stored", want.Index)
		}
		size += sizeOf(want)
		if s.Bytes(0, want.Index) != size {
			return fmt.Errorf("%d bytes up to entry %d, want %d", s.Bytes(0, want.Index), want.Index, size)
		}
	}
	for _, index := range []uint64{0, wantFirst - 1, wantLast + 1} {
		if err := s.GetLog(index, &got); !errors.Is(err, raft.ErrLogNotFound) {
			return fmt.Errorf("entry %d should be missing, and reading it gave %w", index, err)
		}
	}
	return m.compareVote(s)
}

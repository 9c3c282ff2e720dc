package logstore

import (
	"bytes"
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

func TestAppendsGoOnDuringATransaction(t *testing.T) {
	s := newStore(t)
	m := &model{term: 1, entries: []*raft.Log{command(1, 1, 0), command(2, 1, 0)}}
	s.transactionMu.Lock()
	err := errors.Join(s.StoreLog(m.entries[0]), s.StoreLog(m.entries[1]))
	s.transactionMu.Unlock()
	must(t, errors.Join(err, m.compare(reopen(t, s))))
}

func TestJournalDrainsBeforeItIsFull(t *testing.T) {
	s := newStore(t)
	for index := range uint64(4) {
		must(t, s.StoreLog(command(index+1, 1, s.config.JournalBytes/8)))
	}
	eventually(t, "a drain", func() bool { return s.drained.Load() > 0 })
}

// flipInJournal damages an entry, and returns the function that mends it.
func flipInJournal(t *testing.T, s *Store, entry *raft.Log) (mend func()) {
	data, err := os.ReadFile(s.journalPath())
	must(t, err)
	at := bytes.Index(data, entry.Data)
	put := func(b byte) {
		file, err := os.OpenFile(s.journalPath(), os.O_WRONLY, 0)
		must(t, err)
		_, err = file.WriteAt([]byte{b}, int64(at))
		must(t, errors.Join(err, file.Close()))
	}
	put(data[at] ^ 1)
	return func() { put(data[at]) }
}

func TestLastBatchSoonGetsASuccessorThatShowsItsDamage(t *testing.T) {
	s := newStore(t)
	entry := command(1, 1, 10)
	must(t, s.StoreLog(entry))
	flipInJournal(t, s, entry)
	eventually(t, "the damage to show", func() bool {
		_, err := readJournal(vfs.OS(), s.journalPath(), header{owner: "me", epoch: 1}, 0)
		return errors.Is(err, codec.ErrCorrupt)
	})
}

func TestDamagedOrMissingJournalIsRefusedAndLeftAlone(t *testing.T) {
	s := newStore(t)
	m := &model{term: 1, entries: []*raft.Log{command(1, 1, 10)}}
	must(t, errors.Join(s.StoreLogs(m.entries), s.Close()))
	wantDamage := func(what string) {
		t.Helper()
		_, openErr := Open(s.config, "me")
		_, inspectErr := InspectJournal(s.journalPath())
		for _, err := range []error{openErr, inspectErr} {
			if !errors.Is(err, codec.ErrCorrupt) || !strings.Contains(err.Error(), s.journalPath()) {
				t.Errorf("%s gave %v", what, err)
			}
		}
	}
	mend := flipInJournal(t, s, m.entries[0])
	wantDamage("a flipped bit in the last entry before a clean stop")
	mend()
	must(t, os.Rename(s.journalPath(), s.journalPath()+".away"))
	wantDamage("a missing journal")
	must(t, os.Rename(s.journalPath()+".away", s.journalPath()))
	must(t, m.compare(open(t, s.config)))
}

func TestLossOfAllTheNewestBatchesIsDamage(t *testing.T) {
	const (
		entries     = 6
		recordBytes = 4096
	)
	s := newStore(t)
	for index := range uint64(entries) {
		must(t, s.StoreLog(command(index+1, 1, 10)))
	}
	eventually(t, "the witness to hear of the last one", func() bool {
		said, err := readWitness(s.config.Path + WitnessSuffix)
		return err == nil && said.journaled == entries
	})
	s.stop(errors.New("killed"))
	must(t, s.Close())
	data, err := os.ReadFile(s.journalPath())
	must(t, err)
	for kept := entries - 1; kept >= 0; kept-- {
		clear(data[(1+kept)*recordBytes:])
		must(t, os.WriteFile(s.journalPath(), data, 0o600))
		if _, err := InspectJournal(s.journalPath()); !errors.Is(err, codec.ErrCorrupt) || !strings.Contains(err.Error(), s.journalPath()) {
			t.Errorf("with %d records left: %v", kept, err)
		}
	}
}

func TestVerifyFindsDamageInTheLastBatch(t *testing.T) {
	closed := newStore(t)
	must(t, closed.Close())
	s, err := openIdle(closed.config, "me")
	must(t, err)
	defer s.Close()
	entry := command(1, 1, 10)
	must(t, errors.Join(s.StoreLog(entry), s.Verify()))
	flipInJournal(t, s, entry)
	if err := s.Verify(); !errors.Is(err, codec.ErrCorrupt) {
		t.Errorf("Verify gave %v", err)
	}
}

type fullFS struct{ vfs.FS }

func (fullFS) Create(string) (vfs.File, error) { return nil, syscall.ENOSPC }

func TestLogStartsWithoutAJournalOnAFullDiskAndGetsOneLater(t *testing.T) {
	config := configAt(t.TempDir() + "/raft.db")
	must(t, Create(vfs.OS(), config.Path, "me", 1))
	full := config
	full.FS = fullFS{vfs.OS()}
	s := open(t, full)
	m := &model{term: 1, entries: []*raft.Log{command(1, 1, 0), command(2, 1, 0)}}
	must(t, errors.Join(s.StoreLog(m.entries[0]), s.Close()))
	s = open(t, config)
	must(t, s.StoreLog(m.entries[1]))
	if drained := s.drained.Load(); drained != 1 {
		t.Errorf("the file has the entries up to %d, want only the first", drained)
	}
	must(t, m.compare(reopen(t, s)))
}

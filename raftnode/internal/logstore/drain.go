package logstore

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/journal"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// JournalSuffix makes the name of a log's journal from that of the log.
const JournalSuffix = ".journal"

// confirmAfter is how long the journal's last batch may be without a successor, and so
// how long damage to it could pass for a write that was cut short.
const confirmAfter = 100 * time.Millisecond

func (s *Store) journalPath() string { return s.config.Path + JournalSuffix }

// openJournal goes on with the journal that a scan found, or else begins one. A full disk
// must not keep a node from starting, so the log then does without until the next start.
func (s *Store) openJournal(found journal.Contents) (err error) {
	fsys := s.config.FS
	if s.header.epoch != 0 {
		s.journal, err = journal.Open(fsys, s.journalPath(), found)
		return errors.Join(err, journal.Discard(fsys, s.journalPath()))
	}
	if s.config.JournalBytes == 0 {
		return nil
	}
	if err := journal.Prepare(fsys, s.journalPath(), s.header.owner, s.config.JournalBytes); err != nil {
		if vfs.IsFull(err) {
			return nil
		}
		return err
	}
	if err := s.installJournal(); err != nil {
		return err
	}
	return s.raiseEpoch()
}

// installJournal switches to a prepared journal. Any other must be drained.
func (s *Store) installJournal() error {
	fsys := s.config.FS
	if err := journal.Install(fsys, s.journalPath()); err != nil {
		return err
	}
	empty, err := journal.Read(fsys, s.journalPath(), journal.Base{Owner: s.header.owner, Epoch: s.header.epoch})
	if err != nil {
		return err
	}
	installed, err := journal.Open(fsys, s.journalPath(), empty)
	if err != nil {
		return err
	}
	old := s.journal
	s.journal = installed
	if old == nil {
		return nil
	}
	return old.Close()
}

// persist makes a batch durable, with s.writeMu held.
func (s *Store) persist(entries []*raft.Log) error {
	if s.journal == nil || !s.journal.Takes(entries) {
		return s.drainThrough(entries[len(entries)-1].Index)
	}
	if err := s.writeJournal(func() error { return s.journal.Append(entries) }); err != nil {
		return err
	}
	s.confirmTimer.Reset(confirmAfter)
	if time.Since(s.witnessedAt) >= confirmAfter {
		s.witnessJournal()
	}
	if s.journal.DrainDue() {
		s.drainDue.Ring()
	}
	return nil
}

// writeJournal drains first if the background has not kept up.
func (s *Store) writeJournal(write func() error) error {
	for {
		s.journal.Release(s.drained.Load())
		err := s.write(write)
		if !errors.Is(err, journal.ErrNoRoom) {
			return err
		}
		if err := s.drain(); err != nil {
			return err
		}
	}
}

func (s *Store) confirm() error {
	s.startWriting()
	defer s.stopWriting()
	if s.journal == nil {
		return nil
	}
	if err := s.writeJournal(s.journal.Confirm); err != nil {
		return err
	}
	s.witnessJournal()
	return nil
}

func (s *Store) witnessJournal() {
	s.witness.noteJournaled(s.header.epoch, s.journal.Last())
	s.witnessedAt = time.Now()
}

func (s *Store) drainInBackground() {
	for s.drainDue.Wait(s.ctx.Done()) {
		_ = s.drain() // a failure stops the store, which every waiter sees
		// Appends have gone on asking meanwhile, and the next one will if it is still due.
		s.drainDue.Clear()
	}
}

// drain copies the entries that only the journal has to the file.
func (s *Store) drain() error { return s.drainThrough(0) }

// drainThrough is drain, and also takes the entries up to an index that are not yet durable.
func (s *Store) drainThrough(index uint64) error {
	s.transactionMu.Lock()
	defer s.transactionMu.Unlock()
	s.mu.Lock()
	through := max(index, s.durable.Load())
	var entries []*raft.Log
	if drained := s.drained.Load(); through > drained {
		firstCached := s.cache[0].Index
		entries = slices.Clone(s.cache[drained+1-firstCached : through+1-firstCached])
	}
	s.mu.Unlock()
	if len(entries) == 0 {
		return nil
	}
	return s.commit(func() error {
		err := s.file.StoreLogs(entries)
		if err == nil {
			s.drained.Store(through)
		}
		return err
	})
}

// voidJournal must come before the file's last entry is deleted, or the next start would
// take it back from the journal. s.writeMu is held.
func (s *Store) voidJournal() error {
	if s.journal == nil {
		return nil
	}
	if err := s.drain(); err != nil {
		return err
	}
	return s.raiseEpoch()
}

func (s *Store) raiseEpoch() error {
	s.transactionMu.Lock()
	defer s.transactionMu.Unlock()
	next := header{owner: s.header.owner, epoch: s.header.epoch + 1}
	if err := s.commit(func() error { return writeHeader(s.file, next) }); err != nil {
		return err
	}
	s.header = next
	s.journal.Restart(next.epoch)
	return nil
}

func (s *Store) closeJournal() error {
	j := s.journal
	if j == nil {
		return nil
	}
	if errors.Is(context.Cause(s.ctx), errClosed) {
		j.Release(s.drained.Load())
		_ = j.Confirm() // if it fails, the next start does it
		s.witnessJournal()
	}
	s.journal = nil
	return j.Close()
}

package logstore

import (
	"context"
	"errors"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/codec"
)

func unpaced(int64) error { return nil }

// Verify reads the files as the next Open will. Damage fails the store. Drains and votes wait meanwhile.
func (s *Store) Verify() error {
	s.transactionMu.Lock()
	err := checkPages(s.config.Path, unpaced)
	s.transactionMu.Unlock()
	if err == nil {
		err = s.verifyContents(unpaced)
	}
	if errors.Is(err, codec.ErrCorrupt) {
		return s.fail(err)
	}
	return err
}

// Scrub is Verify beside the writes, and leaves the store working. It tells pace how many bytes
// it has read since the last call, and ends on its error.
func (s *Store) Scrub(pace func(bytes int64) error) error {
	var paceErr error
	before := s.countTransactions()
	err := checkPages(s.config.Path, func(bytes int64) error {
		paceErr = pace(bytes)
		return paceErr
	})
	if paceErr != nil {
		return paceErr
	}
	// A write may have reused the pages on the way. The entries are checked either way.
	if err != nil && s.countTransactions() == before {
		return err
	}
	return s.verifyContents(pace)
}

func (s *Store) countTransactions() uint64 {
	s.transactionMu.Lock()
	defer s.transactionMu.Unlock()
	return s.transactions
}

func (s *Store) verifyContents(pace func(bytes int64) error) error {
	if err := s.verifyValues(); err != nil {
		return err
	}
	if err := s.verifyJournal(); err != nil {
		return err
	}
	first, _ := s.Bounds()
	last := s.drained.Load()
	for index := first; first != 0 && index <= last; index++ {
		bytes, err := s.verifyEntry(index)
		if err != nil {
			return err
		}
		if err := pace(bytes); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) verifyValues() error {
	s.fileMu.RLock()
	defer s.fileMu.RUnlock()
	if s.ctx.Err() != nil { // the file may be closed
		return context.Cause(s.ctx)
	}
	return guardRead(s.config.Path, func() error {
		_, err := readHeader(s.file)
		for _, key := range stableKeys {
			if err == nil {
				_, err = readValue(s.file, key)
			}
		}
		return err
	})
}

func (s *Store) verifyEntry(index uint64) (bytes int64, err error) {
	s.fileMu.RLock()
	defer s.fileMu.RUnlock()
	if _, kept := s.lookUp(index); !kept || index > s.drained.Load() || s.ctx.Err() != nil {
		return 0, context.Cause(s.ctx)
	}
	var entry raft.Log
	err = guardRead(s.config.Path, func() error { return readEntry(s.file, index, &entry) })
	return sizeOf(&entry), err
}

// verifyJournal holds up appends only to confirm a fault, since an append under way looks like one.
func (s *Store) verifyJournal() error {
	if s.checkJournal() == nil {
		return nil
	}
	s.startWriting()
	defer s.stopWriting()
	return s.checkJournal()
}

func (s *Store) checkJournal() error {
	s.transactionMu.Lock()
	defer s.transactionMu.Unlock()
	if s.header.epoch == 0 {
		return nil
	}
	s.mu.Lock() // the first append to an empty log moves all of these
	drained := s.drained.Load()
	inJournal := s.durable.Load() - drained
	if s.count() == 0 || drained < s.first {
		drained = 0
	}
	s.mu.Unlock()
	found, err := readJournal(s.config.FS, s.journalPath(), s.header, drained)
	if err == nil && uint64(len(found.Entries)) < inJournal {
		return fmt.Errorf("%s has %d entries of %d: %w", s.journalPath(), len(found.Entries), inJournal, codec.ErrCorrupt)
	}
	return err
}

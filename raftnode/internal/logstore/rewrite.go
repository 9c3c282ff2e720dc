package logstore

import (
	"errors"
	"fmt"
	"os"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tidelogdb/tidelog/raftnode/internal/journal"
)

// Rewrite moves the log to a new file and a new journal, since bbolt neither shrinks a
// file nor clears the pages that it frees. Appends wait meanwhile.
func (s *Store) Rewrite() error {
	s.startWriting()
	defer s.stopWriting()
	if err := errors.Join(s.syncLocked(), s.drain()); err != nil {
		return err
	}
	s.transactionMu.Lock()
	defer s.transactionMu.Unlock()
	if err := s.rewriteFile(); err != nil || s.journal == nil {
		return err
	}
	if err := journal.Prepare(s.config.FS, s.journalPath(), s.header.owner, s.config.JournalBytes); err != nil {
		return fmt.Errorf("rewrite %s: %w", s.journalPath(), err)
	}
	if err := s.installJournal(); err != nil {
		return s.fail(fmt.Errorf("rewrite %s: %w", s.journalPath(), err))
	}
	return nil
}

// FileBytes returns the size of the log's file, with its free pages, or 0 if that is not known.
func (s *Store) FileBytes() int64 {
	info, err := os.Stat(s.config.Path)
	if err != nil {
		return 0
	}
	return info.Size()
}

func (s *Store) rewriteFile() error {
	path := s.config.Path
	fsys := s.config.FS
	if err := s.copyTo(path + tempSuffix); err != nil {
		err = errors.Join(err, removeIfExists(fsys, path+tempSuffix))
		return fmt.Errorf("rewrite %s: %w", path, err)
	}
	s.fileMu.Lock()
	defer s.fileMu.Unlock()
	var file *raftboltdb.BoltStore
	err := replace(fsys, path)
	if err == nil {
		file, err = openFile(path, false)
	}
	if err != nil {
		return s.fail(fmt.Errorf("rewrite %s: %w", path, err))
	}
	s.file, file = file, s.file
	s.transactions++
	s.witness.renew(fsys, path, s.drainedSum())
	return file.Close()
}

func (s *Store) copyTo(path string) (err error) {
	out, err := createFile(s.config.FS, path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, out.Close()) }()
	if err := writeHeader(out, s.header); err != nil {
		return err
	}
	for _, key := range stableKeys {
		value, err := s.get(key)
		if err == nil {
			err = writeValue(out, key, value)
		}
		if err != nil {
			return err
		}
	}
	first, _ := s.Bounds()
	var chunk []*raft.Log
	last := s.drained.Load()
	for index := first; first != 0 && index <= last; index++ {
		entry := new(raft.Log)
		if err := s.GetLog(index, entry); err != nil {
			return err
		}
		chunk = append(chunk, entry)
		if index == last || s.Bytes(chunk[0].Index, index) > cacheBytes {
			if err := out.StoreLogs(chunk); err != nil {
				return err
			}
			chunk = nil
		}
	}
	return nil
}

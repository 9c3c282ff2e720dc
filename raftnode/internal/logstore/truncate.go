package logstore

import (
	"errors"
	"fmt"
	"sort"

	"github.com/hashicorp/raft"
)

// chunkEntries bounds one transaction of a truncation, which drains and votes wait for.
const chunkEntries = 4096

// DeleteRange implements raft.LogStore for the end of the log, which a new leader
// overwrites. Truncate removes entries from the start.
func (s *Store) DeleteRange(from, through uint64) error {
	s.startWriting()
	defer s.stopWriting()
	if err := s.syncLocked(); err != nil {
		return err
	}
	if err := s.voidJournal(); err != nil {
		return err
	}
	s.transactionMu.Lock()
	defer s.transactionMu.Unlock()
	s.fileMu.Lock()
	s.mu.Lock()
	last := s.last()
	from = max(from, s.first)
	if through >= last && from <= last {
		removed := last - from + 1
		s.totals = s.totals[:uint64(len(s.totals))-removed]
		s.cache = s.cache[:uint64(len(s.cache))-min(removed, uint64(len(s.cache)))]
		s.durable.Store(from - 1)
		s.drained.Store(from - 1)
		s.lastConfig = min(s.lastConfig, from-1)
	}
	s.mu.Unlock()
	s.fileMu.Unlock()
	if through < last {
		return s.fail(fmt.Errorf("%s: deleting entries %d to %d would leave a gap before %d", s.config.Path, from, through, last))
	}
	return s.commit(func() error { return s.file.DeleteRange(from, through) })
}

// Trailing returns the highest index that has at least keep bytes between it and end.
func (s *Store) Trailing(end uint64, keep int64) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	limit := s.totalThrough(end).bytes - keep
	removable := sort.Search(len(s.totals)-1, func(i int) bool { return s.totals[i+1].bytes > limit })
	return min(end, max(s.first, 1)-1+uint64(removable))
}

// Truncate removes the entries up to an index, which a snapshot covers.
func (s *Store) Truncate(through uint64) error {
	through = min(through, s.durable.Load())
	if first, _ := s.Bounds(); first == 0 || through < first {
		return nil
	}
	if through >= s.drained.Load() {
		if err := s.drain(); err != nil {
			return err
		}
	}
	// Appends go on meanwhile, as long as the file keeps an entry for the journal to follow.
	if err := s.truncateFile(through, 1); err != nil {
		return err
	}
	if first, _ := s.Bounds(); first == 0 || through < first {
		return nil
	}
	s.startWriting()
	defer s.stopWriting()
	if err := s.voidJournal(); err != nil {
		return err
	}
	return s.truncateFile(through, 0)
}

// truncateFile spares the file's last entries, as many as keep.
func (s *Store) truncateFile(through, keep uint64) error {
	for {
		if more, err := s.truncateChunk(through, keep); err != nil || !more {
			return err
		}
	}
}

func (s *Store) truncateChunk(through, keep uint64) (more bool, err error) {
	s.transactionMu.Lock()
	defer s.transactionMu.Unlock()
	first, last := s.Bounds()
	end := min(through, last, max(s.drained.Load(), keep)-keep, first+chunkEntries-1)
	if last == 0 || end < first {
		return false, nil
	}
	s.fileMu.Lock()
	s.mu.Lock()
	s.first = end + 1
	s.totals = s.totals[end+1-first:]
	for uint64(len(s.cache)) > s.count() {
		s.cache[0] = nil
		s.cache = s.cache[1:]
	}
	s.mu.Unlock()
	s.fileMu.Unlock()
	return true, s.commit(func() error { return s.file.DeleteRange(first, end) })
}

// Reconcile removes what a snapshot from another node has made wrong: the entries
// up to its index, unless the log has that very entry. Later ones stay until the
// leader overwrites them, since Raft remembers that they are there.
func (s *Store) Reconcile(index, term uint64) error {
	var entry raft.Log
	err := s.GetLog(index, &entry)
	if err != nil && !errors.Is(err, raft.ErrLogNotFound) || err == nil && entry.Term == term {
		return err
	}
	return errors.Join(s.sync(), s.Truncate(index))
}

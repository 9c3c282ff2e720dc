package logstore

import (
	"errors"
	"fmt"
	"sort"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

// chunkEntries bounds one transaction of a truncation, which appends wait for.
const chunkEntries = 4096

// DeleteRange implements raft.LogStore for the end of the log, which a new leader
// overwrites. Truncate removes entries from the start.
func (s *Store) DeleteRange(from, through uint64) error {
	s.startWriting()
	defer s.stopWriting()
	if err := s.syncLocked(); err != nil {
		return err
	}
	s.fileMu.Lock()
	s.mu.Lock()
	last := s.last()
	from = max(from, s.first)
	if through >= last && from <= last {
		removed := last - from + 1
		s.totals = s.totals[:uint64(len(s.totals))-removed]
		s.cache = s.cache[:uint64(len(s.cache))-min(removed, uint64(len(s.cache)))]
		s.durable.Store(from - 1)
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
	for {
		if more, err := s.truncateChunk(through); err != nil || !more {
			return err
		}
	}
}

func (s *Store) truncateChunk(through uint64) (more bool, err error) {
	s.startWriting()
	defer s.stopWriting()
	first, last := s.Bounds()
	end := min(through, last, s.durable.Load(), first+chunkEntries-1)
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

// Rewrite moves the log to a new file, since bbolt neither shrinks a file nor
// clears the pages that it frees. Appends wait meanwhile.
func (s *Store) Rewrite() error {
	s.startWriting()
	defer s.stopWriting()
	if err := s.syncLocked(); err != nil {
		return err
	}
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
	s.renewWitness()
	return file.Close()
}

func (s *Store) copyTo(path string) (err error) {
	out, err := createFile(s.config.FS, path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, out.Close()) }()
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
	last := s.durable.Load()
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

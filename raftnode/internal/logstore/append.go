package logstore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/journal"
)

const (
	// maxUnsyncedBytes may wait for the disk before a leader's append waits too.
	maxUnsyncedBytes = 32 << 20
	fullRetryPause   = 100 * time.Millisecond
)

// Overlap lets a leader's own commands be synced while they are replicated, and
// not before (section 10.2.1 of the Raft dissertation). The caller has applied the
// log up to index applied, leads in term, and has other voters.
//
// Raft counts an append as stored once StoreLogs returns, so the caller must hold
// back each follower's acknowledgement until AwaitDurable. Every majority has a
// follower in it, so nothing commits before this disk has it either. Overlap ends
// by itself with the term, and with any change of the configuration.
func (s *Store) Overlap(term, applied uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if term == s.term && s.lastConfig <= applied {
		s.overlapTerm = term
	}
}

// AwaitDurable waits until the entries up to index are synced.
func (s *Store) AwaitDurable(index uint64) error {
	isDurable := func() bool { return s.durable.Load() >= index || s.unsyncedBytes() == 0 }
	if !s.synced.Await(s.ctx.Done(), isDurable) {
		return context.Cause(s.ctx)
	}
	return nil
}

func (s *Store) unsyncedBytes() int64 { return s.Bytes(s.durable.Load(), ^uint64(0)) }

// StoreLog implements raft.LogStore.
func (s *Store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

// StoreLogs implements raft.LogStore. Entries are synced on return, except under Overlap.
func (s *Store) StoreLogs(entries []*raft.Log) error {
	if len(entries) == 0 {
		return nil
	}
	for _, entry := range entries {
		seal(entry)
	}
	overlap, err := s.enqueue(entries)
	if err != nil {
		return s.fail(err)
	}
	if !overlap {
		return s.sync()
	}
	s.appended.Ring()
	return context.Cause(s.ctx)
}

func (s *Store) enqueue(entries []*raft.Log) (overlap bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.count() == 0 {
		s.first = entries[0].Index
		s.durable.Store(s.first - 1)
		s.drained.Store(s.first - 1)
	}
	for _, entry := range entries {
		if entry.Index != s.first+s.count() {
			return false, fmt.Errorf("%s: entry %d does not follow entry %d", s.config.Path, entry.Index, s.last())
		}
		if entry.Type == raft.LogConfiguration {
			s.lastConfig = entry.Index
		}
		if entry.Type != raft.LogCommand || entry.Term != s.overlapTerm {
			s.overlapTerm = 0
		}
		copied := *entry // the caller's is part of a future, which holds its replies
		s.totals = append(s.totals, s.totals[s.count()].with(entry))
		s.cache = append(s.cache, &copied)
		s.unsynced = append(s.unsynced, &copied)
	}
	end := s.totals[s.count()].bytes
	drained := s.drained.Load()
	for s.cache[0].Index <= drained && end-s.totalThrough(s.cache[0].Index).bytes > cacheBytes {
		s.cache[0] = nil
		s.cache = s.cache[1:]
	}
	return s.overlapTerm != 0 && end-s.totalThrough(s.durable.Load()).bytes <= maxUnsyncedBytes, nil
}

func (s *Store) syncInBackground() {
	for {
		select {
		case <-s.appended:
			_ = s.sync() // a failure stops the store, which every waiter sees
		case <-s.confirmTimer.C:
			_ = s.confirm() // likewise
		case <-s.ctx.Done():
			return
		}
	}
}

func (s *Store) sync() error {
	s.startWriting()
	defer s.stopWriting()
	return s.syncLocked()
}

func (s *Store) syncLocked() error {
	s.mu.Lock()
	entries := s.unsynced
	s.unsynced = nil
	s.mu.Unlock()
	if len(entries) == 0 {
		return context.Cause(s.ctx)
	}
	start := time.Now()
	if err := s.persist(entries); err != nil {
		return err
	}
	s.durable.Store(entries[len(entries)-1].Index)
	s.synced.Notify()
	s.config.Synced(time.Since(start))
	return nil
}

// commit writes one transaction of the file, with s.transactionMu held. The state in
// memory must reflect it by its end.
func (s *Store) commit(transaction func() error) error {
	s.transactions++
	err := s.write(transaction)
	if err == nil {
		s.witness.noteTransaction(s.drainedSum())
	}
	return err
}

// drainedSum adds up the checksums of the entries in the file.
func (s *Store) drainedSum() uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.totalThrough(s.drained.Load()).checksums - s.totals[0].checksums
}

// write retries on a full disk: Raft panics if it cannot store its term, and a write that
// failed leaves no trace. Any other error fails the store, but for a lack of room in the journal.
func (s *Store) write(attempt func() error) error {
	for s.ctx.Err() == nil {
		err := guardPanics(s.config.Path, attempt)
		if err == nil || errors.Is(err, journal.ErrNoRoom) {
			return err
		}
		if !isFull(err) {
			return s.fail(fmt.Errorf("write %s: %w", s.config.Path, err))
		}
		s.config.Full()
		select {
		case <-time.After(fullRetryPause):
		case <-s.ctx.Done():
		}
	}
	return context.Cause(s.ctx)
}

// isFull matches the error's text, which is all that bbolt keeps of an error in growing its file.
func isFull(err error) bool {
	return strings.HasSuffix(err.Error(), syscall.ENOSPC.Error()) || strings.HasSuffix(err.Error(), syscall.EDQUOT.Error())
}

func (s *Store) startWriting() {
	s.writeMu.Lock()
	s.writingSince.Store(max(1, int64(time.Since(s.opened))))
}

func (s *Store) stopWriting() {
	s.writingSince.Store(0)
	s.writeMu.Unlock()
}

// Stuck returns how long the work that keeps appends waiting has taken so far.
func (s *Store) Stuck() time.Duration {
	if since := s.writingSince.Load(); since != 0 {
		return time.Since(s.opened) - time.Duration(since)
	}
	return 0
}

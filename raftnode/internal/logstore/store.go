// Package logstore is the Raft log and the votes, on raft-boltdb. It adds what
// that lacks: checksums, sizes in bytes, a cache, and surviving a full disk.
//
// A transaction of that file takes two syncs. So entries become durable in a journal,
// which takes one, and drain into the file later, many at a time.
package logstore

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
	"github.com/tidelogdb/tidelog/raftnode/internal/journal"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

const (
	// cacheBytes of the newest entries stay in memory, for replication and apply.
	cacheBytes = 16 << 20
	// entryOverheadBytes is what an entry takes beside its data.
	entryOverheadBytes = 128
)

var errClosed = errors.New("the Raft log is closed")

// Failure is the error by which a running log has failed. The next Open may miss its cause, since
// damage to the journal's last batch can pass for a write that was cut short.
type Failure struct{ error }

func (f Failure) Unwrap() error { return f.error }

// Config is a Store's link to its owner. Every field but JournalBytes is required.
type Config struct {
	FS   vfs.FS
	Path string
	// JournalBytes is the size of a new journal. With 0, a log that has none gets none.
	JournalBytes int
	// Full is called whenever a write finds no space. The write is tried again.
	Full func()
	// Failed is called when the file is damaged or cannot be written.
	Failed func(error)
	// Synced is told how long each batch of entries took to become durable.
	Synced func(time.Duration)
}

// Store implements raft.LogStore and raft.StableStore.
type Store struct {
	config  Config
	ctx     context.Context // ends with Close or a failure
	stop    context.CancelCauseFunc
	writer  sync.WaitGroup
	witness witness

	// Lock order: writeMu, transactionMu, fileMu, mu.
	writeMu      sync.Mutex   // held by whatever appends must wait for
	writingSince atomic.Int64 // nanoseconds after opened; 0 while idle
	opened       time.Time
	journal      *journal.Journal // or nil; guarded by writeMu
	confirmTimer *time.Timer
	witnessedAt  time.Time // when the witness last heard of the journal

	transactionMu sync.Mutex   // one write to the file at a time
	transactions  uint64       // counts those, and new files
	header        header       // changes only with writeMu held too
	fileMu        sync.RWMutex // shared by reads of the file; exclusive to remove entries or swap it
	file          *raftboltdb.BoltStore

	mu          sync.Mutex
	first       uint64
	totals      []total     // running totals: before first, and after each entry
	cache       []*raft.Log // the newest entries, with all that the file lacks
	unsynced    []*raft.Log
	lastConfig  uint64 // the index of the newest configuration entry written
	term        uint64
	overlapTerm uint64 // see Overlap

	voteTerm atomic.Uint64 // of the vote that Raft is about to complete; see Set

	durable  atomic.Uint64 // entries up to here are synced
	drained  atomic.Uint64 // and up to here in the file
	synced   broadcast.Signal
	appended broadcast.Bell
	drainDue broadcast.Bell
}

// Open verifies the whole log, and that it is the owner's if one is named.
func Open(config Config, owner string) (*Store, error) {
	s, err := openIdle(config, owner)
	if err != nil {
		return nil, err
	}
	s.writer.Go(s.syncInBackground)
	s.writer.Go(s.drainInBackground)
	return s, nil
}

// openIdle is Open without the work in the background.
func openIdle(config Config, owner string) (*Store, error) {
	found, err := scan(config.FS, config.Path)
	if err != nil {
		return nil, err
	}
	if found.owner != owner && owner != "" {
		return nil, fmt.Errorf("%s belongs to node %s, not to %s", config.Path, found.owner, owner)
	}
	// A Rewrite that was cut short left a copy, with entries that may since be deleted.
	if err := removeIfExists(config.FS, config.Path+tempSuffix); err != nil {
		return nil, err
	}
	s := &Store{
		config:       config,
		opened:       time.Now(),
		confirmTimer: time.NewTimer(0),
		header:       found.header,
		first:        found.first,
		totals:       found.totals,
		cache:        found.journal.Entries,
		term:         found.term,
		lastConfig:   found.lastConfig,
		appended:     broadcast.NewBell(),
		drainDue:     broadcast.NewBell(),
	}
	if s.file, err = openFile(config.Path, false); err != nil {
		return nil, err
	}
	s.durable.Store(s.last())
	s.drained.Store(s.last() - uint64(len(s.cache)))
	s.witness.renew(config.FS, config.Path, s.drainedSum())
	s.ctx, s.stop = context.WithCancelCause(context.Background())
	if err := s.openJournal(found.journal); err != nil {
		s.stop(err)
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Interrupt fails every write that waits, and all later ones.
func (s *Store) Interrupt() { s.stop(errClosed) }

// Close drops what is not yet synced, which was never acknowledged.
func (s *Store) Close() error {
	s.Interrupt()
	s.writer.Wait()
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.transactionMu.Lock()
	defer s.transactionMu.Unlock()
	s.fileMu.Lock()
	defer s.fileMu.Unlock()
	defer s.witness.close()
	return errors.Join(s.closeJournal(), s.file.Close())
}

func (s *Store) fail(err error) error {
	if s.ctx.Err() == nil {
		s.stop(err)
		s.config.Failed(Failure{err})
	}
	return err
}

func (s *Store) count() uint64 { return uint64(len(s.totals) - 1) }

func (s *Store) last() uint64 {
	if s.count() == 0 {
		return 0
	}
	return s.first + s.count() - 1
}

// Bounds returns the first and the last index, or zeros for an empty log.
func (s *Store) Bounds() (first, last uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return min(s.first, s.last()), s.last()
}

// FirstIndex implements raft.LogStore.
func (s *Store) FirstIndex() (uint64, error) {
	first, _ := s.Bounds()
	return first, nil
}

// LastIndex implements raft.LogStore.
func (s *Store) LastIndex() (uint64, error) {
	_, last := s.Bounds()
	return last, nil
}

// totalThrough returns the running total after an index.
func (s *Store) totalThrough(index uint64) total {
	if index < s.first {
		return s.totals[0]
	}
	if index >= s.last() {
		return s.totals[s.count()]
	}
	return s.totals[index-s.first+1]
}

// Bytes returns the size of the entries with an index in (after, through].
func (s *Store) Bytes(after, through uint64) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return max(0, s.totalThrough(through).bytes-s.totalThrough(after).bytes)
}

// GetLog implements raft.LogStore. It never returns a damaged entry.
func (s *Store) GetLog(index uint64, out *raft.Log) error {
	if cached, _ := s.lookUp(index); cached != nil {
		*out = *cached
		return nil
	}
	s.fileMu.RLock()
	defer s.fileMu.RUnlock()
	switch cached, kept := s.lookUp(index); {
	case !kept:
		return raft.ErrLogNotFound
	case cached != nil:
		*out = *cached
		return nil
	}
	if err := guardRead(s.config.Path, func() error { return readEntry(s.file, index, out) }); err != nil {
		return s.fail(err)
	}
	return nil
}

func (s *Store) lookUp(index uint64) (cached *raft.Log, kept bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if index < s.first || index > s.last() || index == 0 {
		return nil, false
	}
	if back := s.last() - index; back < uint64(len(s.cache)) {
		return s.cache[uint64(len(s.cache))-1-back], true
	}
	return nil, true
}

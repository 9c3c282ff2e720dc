package storage

import (
	"errors"
	"io"
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/compaction"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Store is a set of logs in one directory.
//
// The locks of its parts nest in this order: the compactor's, the writer's, the
// flusher's, the file set's, and that of the states.
type Store struct {
	config Config
	lock   io.Closer
	cache  *cache.Cache
	health *health
	states *states

	files       *fileset.Set
	writer      *writer
	flusher     *flusher
	compactor   *compaction.Compactor
	maintenance *maintenance
}

// Open opens the store in dir, or makes a new one. Until Start, the store does no
// work in the background.
func Open(dir string, config Config) (*Store, error) { return open(dir, config, time.Now) }

func open(dir string, config Config, now func() time.Time) (*Store, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	config = config.WithDefaults()
	if err := vfs.MkdirAll(config.FS, dir); err != nil {
		return nil, err
	}
	lock, err := config.FS.Lock(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{
		config: config,
		lock:   lock,
		cache:  cache.New(config.CacheBytes),
		health: newHealth(nil),
		states: newStates(),
	}
	if err := s.wire(dir, now); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return s, nil
}

func (s *Store) wire(dir string, now func() time.Time) (err error) {
	c := &s.config
	s.writer = &writer{config: c, health: s.health, batchHealth: s.health, states: s.states}
	if c.WritesOutlastFailure {
		s.writer.batchHealth = newHealth(s.health)
	}
	env := fileset.Env{FS: c.FS, Dir: dir, Cache: s.cache, Logger: c.Logger, Publish: s.states.setVersion, Err: s.health.err}
	var first state
	s.files, err = fileset.Open(env, func(v *fileset.Version) (err error) {
		first, err = s.writer.prepare(v)
		return err
	})
	if err != nil {
		return err
	}
	s.writer.adopt(first)
	s.states.current.Store(&first)
	s.compactor = compaction.New(compaction.Env{
		Settings: c.planSettings(), PageBytes: c.PageBytes, CompactionSpans: c.CompactionSpans,
		Now: now, Files: s.files,
		Logs:      func(v *fileset.Version) compaction.Logs { return newFlushedLogs(v, c) },
		HasFilter: c.CompactionFilter != nil, KeysOf: appendChangedKeys, RemoveTombstones: s.removeTombstones,
	})
	s.flusher = &flusher{config: c, health: s.health, states: s.states, files: s.files, compactor: s.compactor}
	s.writer.flushOldest = s.flusher.flushOldest
	s.maintenance = &maintenance{
		config: c, health: s.health, states: s.states, writer: s.writer, flusher: s.flusher, compactor: s.compactor, cache: s.cache,
	}
	return nil
}

func (s *Store) removeTombstones(obsolete []rows.Tombstone) error {
	return s.Update(0, func(b *Batch) error {
		for _, t := range obsolete {
			b.view.head.removeTombstone(b.writer.edit, t)
		}
		b.stale = true
		return nil
	})
}

// Start begins flushing and compacting in the background.
func (s *Store) Start() { s.maintenance.start() }

// Stop ends what Start began, abandoning any compaction, and waits for it.
func (s *Store) Stop() { s.maintenance.stop() }

// Step does one flush or compaction that is due, as if Config.CheckInterval had
// passed, and reports whether there was any.
func (s *Store) Step() (bool, error) { return s.maintenance.step() }

// Flush makes all that was published durable.
func (s *Store) Flush() error { return s.flush(false) }

func (s *Store) flush(sealHistory bool) error {
	// Make room first, or calls that fail on a full disk would queue ever more layers.
	if len(s.states.load().sealed) >= s.config.SealedMemtables {
		if _, err := s.flusher.flushOldest(); err != nil {
			return err
		}
	}
	epoch, err := s.writer.sealForFlush(sealHistory)
	if err != nil {
		return err
	}
	return s.flusher.flushBefore(epoch)
}

// Compact flushes, and writes everything anew as small as it can. No segment and no file
// of the directory then holds an entry or a key that was gone when Compact was called.
func (s *Store) Compact() error {
	if err := s.flush(true); err != nil {
		return err
	}
	if err := s.compactor.CompactSegments(); err != nil {
		return s.health.failIfFatal(err)
	}
	if err := s.Flush(); err != nil {
		return err
	}
	return s.health.failIfFatal(s.compactor.CompactSide())
}

// pauseAll stops all other work on the store until the result is called.
func (s *Store) pauseAll() (resume func()) {
	resumeCompactor := s.compactor.Pause()
	s.writer.mu.Lock()
	s.flusher.mu.Lock()
	return func() {
		s.flusher.mu.Unlock()
		s.writer.mu.Unlock()
		resumeCompactor()
	}
}

// Close stops maintenance and flushes. Views that are open stay readable.
func (s *Store) Close() error {
	s.Stop()
	return errors.Join(s.Flush(), s.Abandon())
}

// Abandon is Close without the flush, for a caller that can replay its writes.
func (s *Store) Abandon() error {
	s.Stop()
	defer s.pauseAll()()
	if s.health.closed.Swap(true) {
		return ErrClosed
	}
	s.states.load().cancelCheckpoints(ErrClosed)
	s.files.Close()
	return s.lock.Close()
}

// Stuck returns how long writes have been waiting for flushes that find no space, or that
// take longer than Config.StallTimeout. While flushes are only slow, it is 0.
func (s *Store) Stuck() time.Duration {
	since := s.writer.stalledSince.Load()
	if since == nil || len(s.states.load().sealed) < s.config.SealedMemtables { // the writer may have given up
		return 0
	}
	if waited := time.Since(*since); waited >= s.config.StallTimeout || s.maintenance.flushFull.Load() {
		return waited
	}
	return 0
}

// Failed returns a channel that is closed when the store has met damage or an
// I/O error other than a full disk. From then on it refuses all work.
func (s *Store) Failed() <-chan struct{} { return s.health.failed }

// Err returns the error by which the store failed, ErrClosed, or nil.
func (s *Store) Err() error { return s.health.err() }

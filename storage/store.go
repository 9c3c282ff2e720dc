package storage

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Store is a set of logs in one directory.
//
// Its locks nest in this order: compactMu, mergeMu, writeMu, flushMu, installMu,
// and then stateMu or removeMu.
type Store struct {
	dir    string
	config Config
	lock   io.Closer
	cache  *cache.Cache

	state        atomic.Pointer[state]
	stateMu      sync.Mutex
	stateChanged chan struct{} // see watch
	closed       atomic.Bool
	removeMu     sync.RWMutex // closing waits for the removals and links in progress

	writeMu sync.Mutex
	writer

	flushMu   sync.Mutex
	installMu sync.Mutex
	lastFile  atomic.Uint64
	maintenance
	counters

	failOnce sync.Once
	failed   chan struct{}
	failure  error
}

// writer is the state that Store.writeMu guards.
type writer struct {
	working      *layer
	startedAt    manifest.Position // of the working layer
	epoch, edit  uint64            // see record
	checkedEpoch uint64            // see sealIfIdle
}

// Open opens the store in dir, or makes a new one. Until Start, the store does no
// work in the background.
func Open(dir string, config Config) (*Store, error) {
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
		dir:          dir,
		config:       config,
		lock:         lock,
		cache:        cache.New(config.CacheBytes),
		stateChanged: make(chan struct{}),
		failed:       make(chan struct{}),
	}
	if err := s.load(); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return s, nil
}

func (s *Store) load() error {
	names, err := s.config.FS.List(s.dir)
	if err != nil {
		return err
	}
	m, err := readManifest(s.config.FS, s.dir)
	if errors.Is(err, fs.ErrNotExist) {
		if slices.ContainsFunc(names, isDataFile) {
			return fmt.Errorf("%s has data files but no %s: %w", s.dir, manifest.Name, ErrCorrupt)
		}
		m = manifest.Manifest{Position: manifest.Position{OldestT: 1, RecordHistory: true}}
		err = vfs.WriteFile(s.config.FS, s.path(manifest.Name), m.Encode())
	}
	if err != nil {
		return err
	}
	m.Meta = nil // a saved checkpoint has some, which would go stale
	v, logs, err := s.loadVersion(m)
	if err != nil {
		return err
	}
	for number := range v.files {
		s.lastFile.Store(max(s.lastFile.Load(), uint64(number)))
	}
	s.state.Store(&state{head: s.startLayer(m.Position, logs), version: v, flushed: newFlushedLogs(logs)})
	if err = s.removeOrphans(v); err != nil {
		v.keepFiles(true)
		v.unref()
	}
	return err
}

func isDataFile(name string) bool {
	_, ok := manifest.ParseName(name)
	return ok
}

// removeOrphans deletes what a crash left of unfinished or obsolete files.
func (s *Store) removeOrphans(v *version) error {
	// A killed process may have renamed the manifest without syncing the
	// directory, and a loss of power must not bring back one whose files are gone.
	if err := s.config.FS.SyncDir(s.dir); err != nil {
		return err
	}
	names, err := s.config.FS.List(s.dir)
	for _, name := range names {
		f, ours := manifest.ParseName(name)
		unlisted := ours && v.files[f.Number] == nil
		if err == nil && (unlisted || name == manifest.Name+".tmp") {
			err = s.config.FS.Remove(s.path(name))
		}
	}
	return err
}

func readManifest(fsys vfs.FS, dir string) (manifest.Manifest, error) {
	return readManifestFile(fsys, filepath.Join(dir, manifest.Name))
}

func readManifestFile(fsys vfs.FS, path string) (manifest.Manifest, error) {
	data, err := vfs.ReadFile(fsys, path)
	if err != nil {
		return manifest.Manifest{}, err
	}
	m, err := manifest.Decode(data)
	if err != nil {
		return m, fmt.Errorf("%s, offset 0: %w", path, err)
	}
	return m, nil
}

func (s *Store) path(name string) string { return filepath.Join(s.dir, name) }

// Close stops maintenance and flushes. Views that are open stay readable.
func (s *Store) Close() error {
	s.Stop()
	return errors.Join(s.Flush(), s.Abandon())
}

// Abandon is Close without the flush, for a caller that can replay its writes.
func (s *Store) Abandon() error {
	s.Stop()
	defer s.pauseAll()()
	s.removeMu.Lock()
	wasClosed := s.closed.Swap(true)
	s.removeMu.Unlock()
	if wasClosed {
		return ErrClosed
	}
	st := s.state.Load()
	st.cancelCheckpoints(ErrClosed)
	st.version.unref()
	return s.lock.Close()
}

// Failed returns a channel that is closed when the store has met damage or an
// I/O error other than a full disk. From then on it refuses all work.
func (s *Store) Failed() <-chan struct{} { return s.failed }

// Err returns the error by which the store failed, ErrClosed, or nil.
func (s *Store) Err() error {
	select {
	case <-s.failed:
		return s.failure
	default:
	}
	if s.closed.Load() {
		return ErrClosed
	}
	return nil
}

// fail stops the store if err is not nil, and returns err.
func (s *Store) fail(err error) error {
	if err != nil {
		s.failOnce.Do(func() {
			s.failure = err
			close(s.failed)
		})
	}
	return err
}

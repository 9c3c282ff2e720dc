// Package fileset owns the files of a store: which ones count, how that changes
// atomically, and when a file that no longer counts can go. All of a store's own
// files are opened here.
package fileset

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// ErrClosed means that the set is closed.
var ErrClosed = errors.New("store is closed")

// Env is what a Set needs.
type Env struct {
	FS     vfs.FS
	Dir    string
	Cache  *cache.Cache
	Logger *slog.Logger
	// Publish is told of each version that a Change installs, in order.
	Publish func(*Version)
	// Err, while it returns an error, keeps any change from being installed.
	Err func() error
}

// Set is the files in one directory.
type Set struct {
	env      Env
	current  atomic.Pointer[Version]
	lastFile atomic.Uint64
	bytes    atomic.Int64 // of the files that any version has

	installMu sync.Mutex
	inDoubt   error // set once either of two manifests may be the one on disk

	removeMu sync.RWMutex // closing waits for the removals and links in progress
	closed   atomic.Bool
}

// Open opens the files that the directory's manifest lists, or writes the manifest of
// an empty store. Unless accept returns an error, it then removes what a crash left.
func Open(env Env, accept func(*Version) error) (*Set, error) {
	s := &Set{env: env}
	m, err := s.readOrCreateManifest()
	if err != nil {
		return nil, err
	}
	v, err := s.load(m, accept)
	if err != nil {
		return nil, err
	}
	if err := s.removeOrphans(v); err != nil {
		v.Release()
		return nil, err
	}
	for number := range v.files {
		s.lastFile.Store(max(s.lastFile.Load(), uint64(number)))
	}
	v.keepFiles(false)
	s.current.Store(v)
	return s, nil
}

func (s *Set) readOrCreateManifest() (manifest.Manifest, error) {
	names, err := s.env.FS.List(s.env.Dir)
	if err != nil {
		return manifest.Manifest{}, err
	}
	stored, err := ReadManifest(s.env.FS, s.path(manifest.Name))
	if !errors.Is(err, fs.ErrNotExist) {
		return stored.Manifest, err
	}
	m := manifest.Manifest{Position: manifest.Position{OldestT: 1, RecordHistory: true}}
	if slices.ContainsFunc(names, isDataFile) {
		return m, fmt.Errorf("%s has data files but no %s: %w", s.env.Dir, manifest.Name, codec.ErrCorrupt)
	}
	return m, vfs.WriteFile(s.env.FS, s.path(manifest.Name), m.Encode())
}

func isDataFile(name string) bool {
	_, ok := manifest.ParseName(name)
	return ok
}

// load opens the files of a manifest. They stay on disk until keepFiles says otherwise.
func (s *Set) load(m manifest.Manifest, accept func(*Version) error) (*Version, error) {
	m.Meta = nil // a saved checkpoint has some, which would go stale
	if m.OldDirectory() {
		m.OrderOldRuns()
	}
	opened := map[manifest.FileNumber]*file{}
	defer func() {
		for _, f := range opened {
			f.release()
		}
	}()
	for listed := range m.Files() {
		f, err := s.openFile(*listed, m.Growing() == listed)
		if err != nil {
			return nil, err
		}
		opened[listed.Number] = f
	}
	v := &Version{Manifest: m}
	v.link(func(n manifest.FileNumber) *file { return opened[n] }, nil)
	var err error
	if v.Tombstones, err = v.Directory.Tombstones(); err == nil {
		err = accept(v)
	}
	if err != nil {
		v.Release()
		return nil, err
	}
	return v, nil
}

// removeOrphans deletes what a crash left of unfinished or obsolete files.
func (s *Set) removeOrphans(v *Version) error {
	// A killed process may have renamed the manifest without syncing the
	// directory, and a loss of power must not bring back one whose files are gone.
	if err := s.env.FS.SyncDir(s.env.Dir); err != nil {
		return err
	}
	names, err := s.env.FS.List(s.env.Dir)
	for _, name := range names {
		f, ours := manifest.ParseName(name)
		unlisted := ours && v.files[f.Number] == nil
		if err == nil && (unlisted || name == manifest.Name+".tmp") {
			err = s.env.FS.Remove(s.path(name))
		}
	}
	return err
}

func (s *Set) path(name string) string { return filepath.Join(s.env.Dir, name) }

func (s *Set) newFileNumber() manifest.FileNumber { return manifest.FileNumber(s.lastFile.Add(1)) }

// Bytes returns the size of the files of all versions that are still pinned.
func (s *Set) Bytes() int64 { return s.bytes.Load() }

// Pin returns the current version, which must be released.
func (s *Set) Pin() (*Version, error) {
	for !s.closed.Load() {
		if v := s.current.Load(); v.TryPin() {
			return v, nil
		}
	}
	return nil, ErrClosed
}

// Close lets go of the current version. It is called once, with no change in progress.
func (s *Set) Close() {
	s.removeMu.Lock()
	s.closed.Store(true)
	s.removeMu.Unlock()
	s.current.Load().Release()
}

// whileOpen runs work unless the set is closed. After that, the next Open may give the
// names of its files to others.
func (s *Set) whileOpen(work func() error) error {
	s.removeMu.RLock()
	defer s.removeMu.RUnlock()
	if s.closed.Load() {
		return ErrClosed
	}
	return work()
}

// Save durably fills a new or empty directory with a version, by hard links.
func (s *Set) Save(v *Version, dir string, meta []byte) error {
	fsys := s.env.FS
	m := v.Manifest
	m.Meta = meta
	return s.whileOpen(func() error {
		if err := LinkFiles(fsys, &m, s.env.Dir, dir); err != nil {
			return err
		}
		return CommitManifest(fsys, dir, m.Encode())
	})
}

// Replace makes the files of a manifest in another directory the current version, by
// hard links. It calls accept before the change is durable, and publish after. No other
// change may be in progress. An error that vfs.IsFull has changed nothing.
func (s *Set) Replace(m manifest.Manifest, dir string, accept func(*Version) error, publish func()) (err error) {
	m = m.Clone()
	var linked []string
	defer func() {
		for i := 0; i < len(linked) && vfs.IsFull(err); i++ {
			_ = s.env.FS.Remove(linked[i]) // or else the next Open does
		}
	}()
	for f := range m.Files() {
		from := filepath.Join(dir, f.Name())
		// Views may still hold files that have the same numbers and other contents.
		f.Number = s.newFileNumber()
		if err := s.env.FS.Link(from, s.path(f.Name())); err != nil {
			return err
		}
		linked = append(linked, s.path(f.Name()))
	}
	v, err := s.load(m, accept)
	if err != nil {
		return err
	}
	if err := CommitManifest(s.env.FS, s.env.Dir, v.Encode()); err != nil {
		v.Release()
		return err
	}
	v.keepFiles(false)
	old := s.current.Swap(v)
	publish()
	old.Release()
	return nil
}

// Package snapstore keeps a node's latest Raft snapshot as a directory of hard
// links, so that taking one costs the number of files and not their bytes.
package snapstore

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// ErrNone means that there is no snapshot yet.
var ErrNone = errors.New("there is no snapshot")

// Store implements raft.SnapshotStore. Each snapshot is a numbered directory, which
// counts once its description is written; all but the latest go when their
// readers are done.
type Store struct {
	fs  vfs.FS
	dir string
	// Install is called before a received snapshot becomes the latest, and
	// Installed afterwards. Both run on Raft's main goroutine.
	Install, Installed func(index, term uint64) error

	mu         sync.Mutex
	lastNumber uint64
	latest     *snapshot
	replaced   []*snapshot // those that readers still keep
	received   *received
}

type snapshot struct {
	dir   string
	meta  raft.SnapshotMeta
	image *storage.Image
	refs  int // the readers, and one for being the latest
}

// Open finds the latest snapshot, and removes what a crash left of others.
func Open(fsys vfs.FS, dir string) (*Store, error) {
	s := &Store{fs: fsys, dir: dir}
	if err := vfs.MkdirAll(fsys, dir); err != nil {
		return nil, err
	}
	dirs, latest, err := s.listDirs()
	if err != nil {
		return nil, err
	}
	if latest != "" {
		if s.latest, err = load(fsys, latest); err != nil {
			return nil, err
		}
		// Whoever wrote its description may have been killed before syncing that.
		if err := fsys.SyncDir(latest); err != nil {
			return nil, err
		}
	}
	for _, path := range dirs {
		if path == latest {
			continue
		}
		if err := vfs.RemoveDir(fsys, path); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// listDirs lists the snapshots' directories, and names the finished one with the
// highest index. That need not have the highest number: a snapshot of our own can
// start and end while the leader's is on its way.
func (s *Store) listDirs() (dirs []string, latest string, err error) {
	dirs, err = s.numberedDirs()
	var highest uint64
	for _, path := range dirs {
		switch meta, err := ReadMeta(s.fs, filepath.Join(path, MetaName)); {
		case errors.Is(err, fs.ErrNotExist):
		case err != nil:
			return nil, "", err
		case meta.Index >= highest:
			highest = meta.Index
			latest = path
		}
	}
	return dirs, latest, err
}

// numberedDirs also has new directories start after those.
func (s *Store) numberedDirs() (dirs []string, err error) {
	names, err := s.fs.List(s.dir)
	for _, name := range names {
		if number, err := strconv.ParseUint(name, 10, 64); err == nil {
			dirs = append(dirs, filepath.Join(s.dir, name))
			s.lastNumber = max(s.lastNumber, number)
		}
	}
	return dirs, err
}

// IncomingDir returns where the files of another node's snapshot gather. It outlasts a restart.
func (s *Store) IncomingDir() string { return filepath.Join(s.dir, "incoming") }

func (s *Store) newDir() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastNumber++
	return filepath.Join(s.dir, fmt.Sprintf("%010d", s.lastNumber))
}

// Latest describes the latest snapshot. Its Index is 0 if there is none.
func (s *Store) Latest() raft.SnapshotMeta {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.latest == nil {
		return raft.SnapshotMeta{}
	}
	return s.latest.meta
}

// Replaced describes the earlier snapshots that are still on disk for their readers.
func (s *Store) Replaced() (images []*storage.Image) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, old := range s.replaced {
		images = append(images, old.image)
	}
	return images
}

// List implements raft.SnapshotStore.
func (s *Store) List() ([]*raft.SnapshotMeta, error) {
	if meta := s.Latest(); meta.Index != 0 {
		return []*raft.SnapshotMeta{&meta}, nil
	}
	return nil, nil
}

// Open implements raft.SnapshotStore. The reader is a *Reader.
func (s *Store) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	r, err := s.Read()
	if err != nil {
		return nil, nil, err
	}
	if r.Meta.ID != id {
		return nil, nil, errors.Join(fmt.Errorf("snapshot %s was replaced", id), r.Close())
	}
	return &r.Meta, r, nil
}

// Reader keeps a snapshot on disk until it is closed, and reads it as an archive.
type Reader struct {
	io.Reader
	Meta    raft.SnapshotMeta
	Image   *storage.Image
	Dir     string
	release func() error
}

// Read opens the latest snapshot.
func (s *Store) Read() (*Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	snap := s.latest
	if snap == nil {
		return nil, ErrNone
	}
	snap.refs++
	return &Reader{
		Reader:  snap.image.Archive(),
		Meta:    snap.meta,
		Image:   snap.image,
		Dir:     snap.dir,
		release: sync.OnceValue(func() error { return s.release(snap) }),
	}, nil
}

// Verify reads all of the latest snapshot, if there is one, as the next Open will.
func (s *Store) Verify() error {
	r, err := s.Read()
	if err != nil {
		return nil
	}
	defer r.Close()
	if err := s.VerifyDescription(r); err != nil {
		return err
	}
	_, err = bufio.NewReaderSize(r, 1<<20).WriteTo(struct{ io.Writer }{io.Discard})
	return err
}

// VerifyDescription reads a snapshot's description and its manifest anew, and checks its files' sizes.
func (s *Store) VerifyDescription(r *Reader) error {
	_, err := load(s.fs, r.Dir)
	return codec.MissingIsCorrupt(err)
}

// Close may be called more than once.
func (r *Reader) Close() error { return r.release() }

func (s *Store) release(snap *snapshot) error {
	s.mu.Lock()
	snap.refs--
	unused := snap.refs == 0
	s.replaced = slices.DeleteFunc(s.replaced, func(old *snapshot) bool { return old.refs == 0 })
	s.mu.Unlock()
	if unused {
		return vfs.RemoveDir(s.fs, snap.dir)
	}
	return nil
}

// publish makes a directory that holds an image the latest snapshot.
func (s *Store) publish(dir string, meta raft.SnapshotMeta) error {
	if latest := s.Latest(); meta.Index < latest.Index {
		return fmt.Errorf("the snapshot at index %d is older than the one at %d", meta.Index, latest.Index)
	}
	if err := vfs.WriteFile(s.fs, filepath.Join(dir, MetaName), EncodeMeta(meta)); err != nil {
		return err
	}
	snap, err := load(s.fs, dir)
	if err != nil {
		return err
	}
	s.mu.Lock()
	old := s.latest
	s.latest = snap
	if old != nil {
		s.replaced = append(s.replaced, old)
	}
	s.mu.Unlock()
	if old != nil {
		_ = s.release(old) // the next Open removes what is left of it
	}
	return nil
}

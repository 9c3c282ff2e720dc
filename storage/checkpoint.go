package storage

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

var errRestored = errors.New("the store was restored after this checkpoint was taken")

// Checkpoint is the store at one moment, on its way to becoming a directory.
type Checkpoint struct {
	store *Store
	epoch uint64 // that began when it was taken
	// delivered closes a moment after the checkpoint's layer has left the queue.
	delivered chan struct{}

	mu      sync.Mutex
	version *version // once it is flushed
	err     error    // once it cannot be saved
}

// Checkpoint marks all that was published, without any I/O. It must be closed.
func (s *Store) Checkpoint() (*Checkpoint, error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if err := s.Err(); err != nil {
		return nil, err
	}
	// One layer past the limit is allowed, since a caller may need a checkpoint to
	// free the space that flushes are waiting for.
	if len(s.state.Load().sealed) > maxSealed {
		return nil, ErrStalled
	}
	c := &Checkpoint{store: s, delivered: make(chan struct{})}
	s.seal(sealedLayer{checkpoint: c})
	c.epoch = s.epoch
	return c, nil
}

// deliver hands over a reference to the flushed version, or says why none comes.
// It is called once, by whoever takes the layer off the queue or closes the store.
func (c *Checkpoint) deliver(v *version, err error) {
	defer close(c.delivered)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.version = v
		c.err = err
	} else if v != nil {
		v.unref()
	}
}

func (st *state) cancelCheckpoints(cause error) {
	for _, sealed := range st.sealed {
		if sealed.checkpoint != nil {
			sealed.checkpoint.deliver(nil, cause)
		}
	}
}

// Close releases the checkpoint's files. A saved directory stays.
func (c *Checkpoint) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.version != nil {
		c.version.unref()
	}
	c.version = nil
	c.err = ErrClosed
}

// Save flushes, and durably fills a new or empty directory on the same file system
// with hard links. That takes time for each file, not for its bytes. The result
// can be opened as a store, or as an Image, which returns meta.
func (c *Checkpoint) Save(dir string, meta []byte) error {
	s := c.store
	fsys := c.store.config.FS
	if err := s.flushBefore(c.epoch); err != nil {
		return err
	}
	<-c.delivered
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return c.err
	}
	s.removeMu.RLock() // the next Open may give the files' names to others
	defer s.removeMu.RUnlock()
	if s.closed.Load() {
		return ErrClosed
	}
	if err := makeEmptyDir(fsys, dir); err != nil {
		return err
	}
	m := c.version.Manifest
	m.Meta = meta
	for f := range m.Files() {
		if err := fsys.Link(s.path(f.Name()), filepath.Join(dir, f.Name())); err != nil {
			return err
		}
	}
	return commitManifest(fsys, dir, &m)
}

func commitManifest(fsys vfs.FS, dir string, m *manifest.Manifest) error {
	if err := fsys.SyncDir(dir); err != nil {
		return err
	}
	return vfs.WriteFile(fsys, filepath.Join(dir, manifest.Name), m.Encode())
}

// Restore atomically replaces the contents of the store with an image on the same
// file system, by hard links. Open views keep what they had. An error that
// vfs.IsFull has changed nothing, and any other fails the store.
func (s *Store) Restore(image *Image) error {
	defer s.pauseAll()()
	if err := s.Err(); err != nil {
		return err
	}
	m := image.manifest.Clone()
	m.Meta = nil
	// Views may still hold files that have the image's numbers and other contents.
	sources := map[string]string{}
	for f := range m.Files() {
		from := filepath.Join(image.dir, f.Name())
		f.Number = s.newFileNumber()
		sources[f.Name()] = from
	}
	v, logs, err := s.linkAndCommit(m, sources)
	if vfs.IsFull(err) {
		for name := range sources {
			_ = s.config.FS.Remove(s.path(name)) // it was never linked, or the next Open removes it
		}
	}
	if err != nil {
		return s.failIfFatal(fmt.Errorf("restore %s: %w", image.dir, err))
	}
	old := s.state.Load()
	next := state{head: s.startLayer(m.Position, logs), version: v, flushed: newFlushedLogs(logs)}
	s.swap(func(st *state) { *st = next })
	old.cancelCheckpoints(errRestored)
	old.version.unref()
	return nil
}

// linkAndCommit links a manifest's files from their sources, opens them and commits it.
func (s *Store) linkAndCommit(m manifest.Manifest, sources map[string]string) (*version, *logTable, error) {
	for f := range m.Files() {
		if err := s.config.FS.Link(sources[f.Name()], s.path(f.Name())); err != nil {
			return nil, nil, err
		}
	}
	v, logs, err := s.loadVersion(m)
	if err != nil {
		return nil, nil, err
	}
	if err := commitManifest(s.config.FS, s.dir, &m); err != nil {
		v.keepFiles(true)
		v.unref()
		return nil, nil, err
	}
	return v, logs, nil
}

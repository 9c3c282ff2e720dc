package storage

import (
	"errors"
	"fmt"
	"sync"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
)

var errRestored = errors.New("the store was restored after this checkpoint was taken")

// Checkpoint is the store at one moment, on its way to becoming a directory.
type Checkpoint struct {
	store *Store
	epoch uint64 // that began when it was taken
	// delivered closes a moment after the checkpoint's layer has left the queue.
	delivered chan struct{}

	mu      sync.Mutex
	version *fileset.Version // once it is flushed
	err     error            // once it cannot be saved
}

// Checkpoint marks all that was published, without any I/O. It must be closed.
func (s *Store) Checkpoint() (*Checkpoint, error) {
	s.writer.mu.Lock()
	defer s.writer.mu.Unlock()
	if err := s.Err(); err != nil {
		return nil, err
	}
	// One layer past the limit is allowed, since a caller may need a checkpoint to
	// free the space that flushes are waiting for.
	if len(s.states.load().sealed) > s.config.SealedMemtables {
		return nil, ErrStalled
	}
	c := &Checkpoint{store: s, delivered: make(chan struct{})}
	s.writer.seal(sealedLayer{checkpoint: c})
	c.epoch = s.writer.epoch
	return c, nil
}

// deliver hands over a reference to the flushed version, or says why none comes.
// It is called once, by whoever takes the layer off the queue or closes the store.
func (c *Checkpoint) deliver(v *fileset.Version, err error) {
	defer close(c.delivered)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.version = v
		c.err = err
	} else if v != nil {
		v.Release()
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
		c.version.Release()
	}
	c.version = nil
	c.err = ErrClosed
}

// Save flushes, and durably fills a new or empty directory on the same file system
// with hard links. That takes time for each file, not for its bytes. The result
// can be opened as a store, or as an Image, which returns meta.
func (c *Checkpoint) Save(dir string, meta []byte) error {
	if err := c.store.flusher.flushBefore(c.epoch); err != nil {
		return err
	}
	<-c.delivered
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return c.err
	}
	return c.store.files.Save(c.version, dir, meta)
}

// Restore atomically replaces the contents of the store with an image on the same
// file system, by hard links. Open views keep what they had. An error that
// vfs.IsFull has changed nothing, and any other fails the store.
func (s *Store) Restore(image *Image) error {
	defer s.pauseAll()()
	if err := s.Err(); err != nil {
		return err
	}
	old := s.states.load()
	var next state
	prepare := func(v *fileset.Version) (err error) {
		next, err = s.writer.prepare(v)
		return err
	}
	err := s.files.Replace(image.manifest.Manifest, image.dir, prepare, func() {
		s.writer.adopt(next)
		s.states.swap(func(st *state) { *st = next })
		old.cancelCheckpoints(errRestored)
	})
	if err != nil {
		return s.health.failIfFatal(fmt.Errorf("restore %s: %w", image.dir, err))
	}
	return nil
}

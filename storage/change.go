package storage

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// change is a flush or a step of a compaction: new files, and the manifest that
// takes them in. Unless it is installed, release leaves no trace of it.
type change struct {
	store *Store
	files map[manifest.FileNumber]*file
}

func (s *Store) newChange() *change {
	return &change{store: s, files: map[manifest.FileNumber]*file{}}
}

func (s *Store) newFileNumber() manifest.FileNumber { return manifest.FileNumber(s.lastFile.Add(1)) }

func (c *change) create(kind manifest.Kind) (*file, *blockfile.Writer, error) {
	s := c.store
	f := &file{store: s, id: manifest.File{Kind: kind, Number: s.newFileNumber()}}
	f.path = s.path(f.id.Name())
	var err error
	if f.handle, err = s.config.FS.Create(f.path); err != nil {
		return nil, nil, err
	}
	f.refs.Store(1)
	c.files[f.id.Number] = f
	return f, blockfile.NewWriter(f.handle, 0, 0), nil
}

func (c *change) release() {
	for _, f := range c.files {
		f.unref()
	}
}

// install applies edit to a copy of the current version, makes the result durable,
// and publishes it. A flush passes its table of logs, which also removes the oldest
// sealed layer from the queue. The caller gets a reference to the new version.
func (c *change) install(flushed *flushedLogs, edit func(next *version)) (*version, error) {
	s := c.store
	s.installMu.Lock()
	defer s.installMu.Unlock()
	if err := s.Err(); err != nil {
		return nil, err
	}
	current := s.state.Load().version
	next := &version{Manifest: current.Clone(), history: current.history}
	edit(next)
	// Sync the directory first, or the manifest could name a file that a crash removes.
	if err := s.config.FS.SyncDir(s.dir); err != nil {
		return nil, err
	}
	if err := vfs.WriteFile(s.config.FS, s.path(manifest.Name), next.Encode()); err != nil {
		if !vfs.IsFull(err) { // either manifest may be the one on disk
			for _, f := range c.files {
				f.keep.Store(true)
			}
			return nil, s.fail(err)
		}
		return nil, err
	}
	next.link(func(n manifest.FileNumber) *file {
		if f := c.files[n]; f != nil {
			return f
		}
		return current.files[n]
	})
	next.refs.Add(1)
	s.swap(func(st *state) {
		st.version = next
		if flushed != nil {
			st.flushed = *flushed
			st.sealed = slices.Clone(st.sealed[1:])
		}
	})
	current.unref()
	return next, nil
}

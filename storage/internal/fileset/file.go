package fileset

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/directory"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Formats has the format of each kind of file.
var Formats = map[manifest.Kind]codec.Format{
	manifest.SegmentKind:   segment.Format,
	manifest.DirectoryKind: directory.Format,
	manifest.HistoryKind:   history.Format,
}

// file is an open file, which is deleted when the last reference goes.
type file struct {
	set    *Set
	path   string
	handle vfs.File
	refs   atomic.Int32
	bytes  atomic.Int64 // its part in Set.Bytes
	keep   atomic.Bool  // the manifest on disk may name it

	// The first version that has the file sets the reader of its kind.
	segment   *segment.Reader
	directory *directory.File
}

// openFile opens a file that a manifest lists, with one reference.
func (s *Set) openFile(want manifest.File, growing bool) (*file, error) {
	f := &file{set: s, path: s.path(want.Name())}
	open := s.env.FS.OpenRead
	if growing {
		open = s.env.FS.Open
	}
	var err error
	if f.handle, err = open(f.path); err != nil {
		return nil, err
	}
	// The header comes first, so that a later format is refused by name.
	r := f.reader(want.Bytes)
	version, err := r.Version(Formats[want.Kind])
	if errors.Is(err, codec.ErrVersion) && Formats[want.Kind].CheckVersion(uint64(want.Version)) == nil {
		err = fmt.Errorf("%w, and the manifest says %d: %w", err, want.Version, codec.ErrCorrupt)
	}
	if err == nil && version != want.Version {
		err = r.Corrupt(0, "file is not in the version that the manifest says")
	}
	if err == nil {
		err = CheckSize(f.handle, f.path, want.Bytes, growing)
	}
	if err != nil {
		_ = f.handle.Close()
		return nil, err
	}
	f.refs.Store(1)
	f.keep.Store(true)
	return f, nil
}

func (f *file) reader(size int64) blockfile.Reader {
	return blockfile.Reader{File: f.handle, Path: f.path, Size: size}
}

func (f *file) release() {
	if f.refs.Add(-1) > 0 {
		return
	}
	f.set.bytes.Add(-f.bytes.Load())
	err := f.handle.Close()
	if err == nil && !f.keep.Load() {
		err = f.set.whileOpen(func() error { return f.set.env.FS.Remove(f.path) })
	}
	if err != nil && !errors.Is(err, ErrClosed) { // the next Open removes it
		f.set.env.Logger.Warn("cannot remove an obsolete file", "error", err)
	}
}

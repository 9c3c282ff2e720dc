package fileset

import (
	"cmp"

	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Change is a flush or a step of a compaction: new files, and the manifest that
// takes them in. Unless it is installed, Release leaves no trace of it.
type Change struct {
	set     *Set
	files   map[manifest.FileNumber]*file
	history map[manifest.FileNumber]*history.File
}

// NewChange returns a change, which must be released.
func (s *Set) NewChange() *Change {
	return &Change{set: s, files: map[manifest.FileNumber]*file{}, history: map[manifest.FileNumber]*history.File{}}
}

// Release gives up the change's references to its files.
func (c *Change) Release() {
	for _, f := range c.files {
		f.release()
	}
}

// Output is a file that is being written.
type Output struct {
	*blockfile.Writer
	id   manifest.File
	file *file
}

// Create makes a new file.
func (c *Change) Create(kind manifest.Kind) (*Output, error) {
	s := c.set
	id := manifest.File{Kind: kind, Number: s.newFileNumber(), Version: Formats[kind].Version}
	f := &file{set: s, path: s.path(id.Name())}
	var err error
	if f.handle, err = s.env.FS.Create(f.path); err != nil {
		return nil, err
	}
	f.refs.Store(1)
	c.files[id.Number] = f
	return &Output{blockfile.NewWriter(f.handle, 0, 0), id, f}, nil
}

// Continue appends to the growing file of a version, which the caller keeps pinned. It
// truncates whatever a crash or a failed flush left past the size in the manifest.
func (v *Version) Continue() (*Output, error) {
	id := *v.Growing()
	f := v.files[id.Number]
	return &Output{blockfile.NewWriter(f.handle, id.Bytes, id.Checksum), id, f}, f.handle.Truncate(id.Bytes)
}

// Describe returns the manifest's entry for the file, once it is synced.
func (o *Output) Describe() manifest.File {
	f := o.id
	f.Bytes = o.Size()
	f.Checksum = o.Checksum()
	return f
}

// FinishHistory syncs a history file, and returns its entry for the manifest.
func (c *Change) FinishHistory(o *Output, a *history.Appender, seal bool) (manifest.HistoryFile, error) {
	written, err := a.Finish(o.file.reader(0), seal, c.set.env.Cache)
	c.history[o.id.Number] = written
	return manifest.HistoryFile{File: o.Describe(), Span: written.Span, Sealed: seal}, err
}

// Install applies edit to a copy of the current version, makes the result durable,
// and publishes it.
func (c *Change) Install(edit func(next *Version)) error { return c.InstallAs(edit, c.set.env.Publish) }

// InstallAs is Install with another function than Env.Publish.
func (c *Change) InstallAs(edit func(next *Version), publish func(*Version)) error {
	s := c.set
	s.installMu.Lock()
	defer s.installMu.Unlock()
	if err := cmp.Or(s.env.Err(), s.inDoubt); err != nil {
		return err
	}
	current := s.current.Load()
	next := &Version{Manifest: current.Clone(), Tombstones: current.Tombstones, Removals: current.Removals}
	edit(next)
	if err := CommitManifest(s.env.FS, s.env.Dir, next.Encode()); err != nil {
		if !vfs.IsFull(err) {
			s.inDoubt = err
			for _, f := range c.files {
				f.keep.Store(true)
			}
		}
		return err
	}
	for i, listed := range current.HistoryFiles {
		c.history[listed.Number] = cmp.Or(c.history[listed.Number], current.History[i])
	}
	next.link(func(n manifest.FileNumber) *file { return cmp.Or(c.files[n], current.files[n]) }, c.history)
	s.current.Store(next)
	publish(next)
	current.Release()
	return nil
}

package storage

import (
	"cmp"
	"slices"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

var formats = map[manifest.Kind]codec.Format{
	manifest.SegmentKind: segment.Format,
	manifest.LogsKind:    logsFormat,
	manifest.HistoryKind: history.Format,
}

// file is an open file, which is deleted when the last reference goes.
type file struct {
	store  *Store
	id     manifest.File // its kind and number
	path   string
	handle vfs.File
	refs   atomic.Int32
	keep   atomic.Bool // the manifest on disk may name it

	segment *segment.Reader // set by the first version that has the file
}

func (f *file) unref() {
	if f.refs.Add(-1) > 0 {
		return
	}
	err := f.handle.Close()
	if err == nil && !f.keep.Load() {
		err = f.store.remove(f.path)
	}
	if err != nil { // the next Open removes it
		f.store.config.Logger.Warn("cannot remove an obsolete file", "error", err)
	}
}

// remove deletes an obsolete file, unless the store is closed: the next Open
// removes the file too, and may then give its name to a new one.
func (s *Store) remove(path string) error {
	s.removeMu.RLock()
	defer s.removeMu.RUnlock()
	if s.closed.Load() {
		return nil
	}
	return s.config.FS.Remove(path)
}

// describe returns the manifest's entry for a file that out has synced.
func (f *file) describe(out *blockfile.Writer) manifest.File {
	return manifest.File{Kind: f.id.Kind, Number: f.id.Number, Bytes: out.Size(), Checksum: out.Checksum()}
}

func (f *file) reader(size int64) blockfile.Reader {
	return blockfile.Reader{File: f.handle, Path: f.path, Size: size}
}

// openFile opens a file that a manifest lists, with one reference.
func (s *Store) openFile(want manifest.File, growing bool) (*file, error) {
	f := &file{store: s, id: want, path: s.path(want.Name())}
	open := s.config.FS.OpenRead
	if growing {
		open = s.config.FS.Open
	}
	var err error
	if f.handle, err = open(f.path); err != nil {
		return nil, err
	}
	// The header comes first, so that a later format is refused by name.
	if err = f.reader(want.Bytes).CheckHeader(formats[want.Kind]); err == nil {
		err = checkSize(f.handle, f.path, want.Bytes, growing)
	}
	if err != nil {
		_ = f.handle.Close()
		return nil, err
	}
	f.refs.Store(1)
	return f, nil
}

// version is a manifest with its files open. It is immutable.
type version struct {
	manifest.Manifest
	refs    atomic.Int32
	files   map[manifest.FileNumber]*file
	history []*history.File
	// sources has, for each class, one source for all of L1 and one for each L0 segment.
	sources [manifest.Classes][]rows.Source
}

// link makes the version's files readable, and takes a reference to each.
func (v *version) link(find func(manifest.FileNumber) *file) {
	v.refs.Store(1)
	v.files = map[manifest.FileNumber]*file{}
	for listed := range v.Files() {
		f := find(listed.Number)
		f.refs.Add(1)
		v.files[listed.Number] = f
		if listed.Kind == manifest.SegmentKind && f.segment == nil {
			f.segment = segment.NewReader(f.reader(listed.Bytes), f.store.cache)
		}
	}
	for class := range v.sources {
		var spans []rows.Node
		for _, s := range v.level(class, 1) {
			spans = append(spans, rows.Span(v.nodes(s.Files)))
		}
		if len(spans) > 0 {
			v.sources[class] = append(v.sources[class], rows.Source{Nodes: spans})
		}
		for _, s := range v.level(class, 0) {
			v.sources[class] = append(v.sources[class], rows.Source{Nodes: v.nodes(s.Files), Floor: s.Span.Lo})
		}
	}
}

func (v *version) nodes(files []manifest.SegmentFile) []rows.Node {
	nodes := make([]rows.Node, len(files))
	for i, f := range files {
		nodes[i] = rows.Node{Summary: f.Summary, Lazy: v.files[f.Number].segment}
	}
	return nodes
}

// level returns the segments of one class and level, by the start of their spans.
func (v *version) level(class, level int) (segments []manifest.Segment) {
	for _, s := range v.Segments {
		if s.Class == class && s.Level == level {
			segments = append(segments, s)
		}
	}
	slices.SortFunc(segments, func(a, b manifest.Segment) int { return cmp.Compare(a.Span.Lo, b.Span.Lo) })
	return segments
}

// deepestL0 returns the largest number of L0 segments that a read may have to merge.
func (v *version) deepestL0() int {
	var counts [manifest.Classes]int
	for _, s := range v.Segments {
		counts[s.Class] += 1 - s.Level
	}
	return slices.Max(counts[:])
}

func (v *version) reader(f manifest.File) blockfile.Reader { return v.files[f.Number].reader(f.Bytes) }

// cleanSeqAt is past every row and tombstone of the transactions up to t.
func cleanSeqAt(t uint64) uint64 { return (t+1)<<positionBits - 1 }

// tryRef fails if the last reference has gone.
func (v *version) tryRef() bool {
	for n := v.refs.Load(); n > 0; n = v.refs.Load() {
		if v.refs.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

func (v *version) unref() {
	if v.refs.Add(-1) == 0 {
		for _, f := range v.files {
			f.unref()
		}
	}
}

// loadVersion opens the files of a manifest, and reads its table of logs.
func (s *Store) loadVersion(m manifest.Manifest) (*version, *logTable, error) {
	opened := map[manifest.FileNumber]*file{}
	defer func() {
		for _, f := range opened {
			f.unref()
		}
	}()
	for listed := range m.Files() {
		f, err := s.openFile(*listed, m.Growing() == listed)
		if err != nil {
			return nil, nil, err
		}
		f.keep.Store(true) // a store that does not open is left as it is
		opened[listed.Number] = f
	}
	v := &version{Manifest: m}
	v.link(func(n manifest.FileNumber) *file { return opened[n] })
	for _, f := range m.History {
		v.history = append(v.history, history.Open(v.reader(f.File), f.Span, f.Sealed))
	}
	logs, err := loadLogs(v)
	if err != nil {
		v.unref()
		return nil, nil, err
	}
	v.keepFiles(false)
	return v, logs, nil
}

func (v *version) keepFiles(keep bool) {
	for _, f := range v.files {
		f.keep.Store(keep)
	}
}

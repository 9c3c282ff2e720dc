package fileset

import (
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/directory"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
)

// Version is a manifest with its files open. It is immutable.
type Version struct {
	manifest.Manifest
	// Tombstones are those in the directory.
	Tombstones rows.Tombstones
	// Removals rises with each flush that may hide rows which were visible before.
	Removals uint64
	// Directory is empty while the manifest has its OldDirectory.
	Directory directory.Directory
	History   []*history.File

	refs    atomic.Int32
	files   map[manifest.FileNumber]*file
	sources []source
}

// link makes the version's files readable, and takes a reference to each. A history file
// is opened anew unless known has it in the same state.
func (v *Version) link(find func(manifest.FileNumber) *file, known map[manifest.FileNumber]*history.File) {
	v.refs.Store(1)
	v.files = map[manifest.FileNumber]*file{}
	for listed := range v.Files() {
		f := find(listed.Number)
		f.refs.Add(1)
		f.set.bytes.Add(listed.Bytes - f.bytes.Swap(listed.Bytes))
		v.files[listed.Number] = f
		switch {
		case listed.Kind == manifest.SegmentKind && f.segment == nil:
			f.segment = segment.NewReader(f.reader(listed.Bytes), listed.Version, f.set.env.Cache)
		case listed.Kind == manifest.DirectoryKind && !v.OldDirectory():
			if f.directory == nil {
				f.directory = directory.Open(f.reader(listed.Bytes), f.set.env.Cache)
			}
			v.Directory = append(v.Directory, f.directory)
		}
	}
	for _, listed := range v.HistoryFiles {
		h := known[listed.Number]
		if h == nil || h.Bytes() != listed.Bytes {
			h = history.Open(v.Reader(listed.File), listed.Version, listed.Span, listed.Sealed, v.files[listed.Number].set.env.Cache)
		}
		v.History = append(v.History, h)
	}
	v.linkSources()
}

// Reader returns the bytes of one of the version's files.
func (v *Version) Reader(f manifest.File) blockfile.Reader { return v.files[f.Number].reader(f.Bytes) }

// Has reports whether a file is one of the version's.
func (v *Version) Has(f manifest.File) bool { return v.files[f.Number] != nil }

// Segment returns the reader of one of the version's segments.
func (v *Version) Segment(s *manifest.Segment) *segment.Reader { return v.files[s.Number].segment }

// TryPin takes a reference, and fails if the last one has gone.
func (v *Version) TryPin() bool {
	for n := v.refs.Load(); n > 0; n = v.refs.Load() {
		if v.refs.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

// Release gives up a reference.
func (v *Version) Release() {
	if v.refs.Add(-1) == 0 {
		for _, f := range v.files {
			f.release()
		}
	}
}

func (v *Version) keepFiles(keep bool) {
	for _, f := range v.files {
		f.keep.Store(keep)
	}
}

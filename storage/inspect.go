package storage

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/directory"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// ErrForeign means that Inspect was given a file of no kind that it knows.
var ErrForeign = errors.New("not a tidelog storage file")

// Inspect verifies a segment, a file of the directory, a history file, an archive, or a
// manifest with the files that it lists, and describes it for people.
func Inspect(fsys vfs.FS, path string) (description string, err error) {
	f, err := fsys.OpenRead(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	r := blockfile.Reader{File: f, Path: path}
	if r.Size, err = f.Size(); err != nil {
		return "", err
	}
	magic := make([]byte, 4)
	if _, err := f.ReadAt(magic, 0); err != nil && !errors.Is(err, io.EOF) {
		return "", err
	}
	// A known file name takes precedence over the magic, which may be what is damaged.
	if named, ours := manifest.ParseName(filepath.Base(path)); ours {
		if named.Kind == manifest.HistoryKind {
			r.Size = committedBytes(fsys, path, r.Size)
		}
		return inspectBlocks(r, named.Kind)
	}
	if filepath.Base(path) == manifest.Name || string(magic) == manifest.Format.Magic {
		return inspectManifest(fsys, path)
	}
	for kind := range fileset.Formats {
		if string(magic) == fileset.Formats[kind].Magic {
			return inspectBlocks(r, kind)
		}
	}
	err = ErrForeign
	if string(magic) == archiveFormat.Magic {
		description, err = inspectArchive(io.NewSectionReader(f, 0, r.Size))
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return description, nil
}

// committedBytes returns how much of a history file counts. Only the manifest
// beside it can tell a torn append, which is harmless, from a lost block.
func committedBytes(fsys vfs.FS, path string, size int64) int64 {
	m, err := fileset.ReadManifest(fsys, filepath.Join(filepath.Dir(path), manifest.Name))
	for _, f := range m.HistoryFiles {
		if err == nil && f.Name() == filepath.Base(path) {
			return f.Bytes
		}
	}
	return size
}

func inspectBlocks(r blockfile.Reader, kind manifest.Kind) (string, error) {
	version, err := r.Version(fileset.Formats[kind])
	if err != nil {
		return "", err
	}
	switch kind {
	case manifest.SegmentKind:
		s, pages, err := segment.NewReader(r, version, cache.Unbounded()).Verify()
		return fmt.Sprintf("segment: %d rows (%d anti-rows) in %d pages, log ids %d to %d, timestamp ranks %d to %d",
			s.Count, s.Antis, pages, s.First.Log, s.Last.Log, s.MinTS, s.MaxTS), err
	case manifest.DirectoryKind:
		records, tombstones, err := inspectDirectory(r, version)
		return fmt.Sprintf("table of logs: %d records, %d tombstones", records, tombstones), err
	}
	h, err := history.Inspect(r, version)
	return fmt.Sprintf("history: %d transactions from t=%d, instants %d to %d, sealed %t",
		h.Count, h.First, h.FirstInstant, h.LastInstant, h.Sealed), err
}

func inspectDirectory(r blockfile.Reader, version uint32) (records, tombstones int, err error) {
	if version > 1 {
		return directory.Open(r, cache.Unbounded()).Verify()
	}
	err = directory.ReadV1(r, func(_ string, d *codec.Decoder) {
		_, found := decodeRecordV1(d)
		records++
		tombstones += len(found)
	})
	return records, tombstones, err
}

func describeManifest(m *manifest.Manifest) string {
	return fmt.Sprintf("t=%d, clock %d, %d L0 and %d L1 segments, %d tables of logs, %d history files from t=%d",
		m.T, m.Clock, m.RunsAt(0), m.RunsAt(1), len(m.DirectoryFiles), len(m.HistoryFiles), m.OldestT)
}

func inspectManifest(fsys vfs.FS, path string) (string, error) {
	m, err := fileset.ReadManifest(fsys, path)
	if err != nil {
		return "", err
	}
	for f := range m.Files() {
		listed := filepath.Join(filepath.Dir(path), f.Name())
		handle, e := fsys.OpenRead(listed)
		if e == nil {
			if e = fileset.CheckSize(handle, listed, f.Bytes, f == m.Growing()); e == nil {
				e = verifyFile(blockfile.Reader{File: handle, Path: listed, Size: f.Bytes}, *f, unpaced)
			}
			e = errors.Join(e, handle.Close())
		}
		err = errors.Join(err, e)
	}
	return "manifest: " + describeManifest(&m.Manifest), err
}

func inspectArchive(archive io.Reader) (string, error) {
	m, err := readArchiveHead(archive)
	if err != nil {
		return "", err
	}
	for f := range m.Files() {
		if err := copyArchived(archive, *f, func([]byte, int64) error { return nil }); err != nil {
			return "", err
		}
	}
	return "backup: " + describeManifest(&m.Manifest), expectEnd(archive)
}

package storage

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// ErrForeign means that Inspect was given a file of no kind that it knows.
var ErrForeign = errors.New("not a tidelog storage file")

// Verify reads every file of the view against its checksum, and returns their
// number and size. Damage fails the store.
func (v *View) Verify() (files int, bytes int64, err error) {
	for f := range v.version.Files() {
		if err := verifyFile(v.version.reader(*f), *f); err != nil {
			return files, bytes, v.store.fail(err)
		}
		files, bytes = files+1, bytes+f.Bytes
	}
	return files, bytes, nil
}

func verifyFile(r blockfile.Reader, f manifest.File) (err error) {
	var sum uint32
	var chunk []byte
	for offset := int64(0); offset < f.Bytes; offset += copyBytes {
		if chunk, err = r.Raw(blockfile.Extent{Offset: offset, Bytes: min(copyBytes, f.Bytes-offset)}, chunk); err != nil {
			return err
		}
		sum = codec.Checksum(sum, chunk)
	}
	return checkSum(r.Path, sum, f)
}

// Inspect verifies a segment, a table of logs, a history file, an archive, or a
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
	// A name of ours wins over the magic, which may be what is damaged.
	named, _ := manifest.ParseName(filepath.Base(path))
	switch magic := string(magic); {
	case magic == segment.Magic || named.Kind == manifest.SegmentKind:
		return inspectSegment(r)
	case magic == logsMagic || named.Kind == manifest.LogsKind:
		var records, tombstones int
		err := readLogsFile(r, func(_ string, r *record) { records, tombstones = records+1, tombstones+len(r.tombstones) })
		return fmt.Sprintf("table of logs: %d records, %d tombstones", records, tombstones), err
	case magic == history.Magic || named.Kind == manifest.HistoryKind:
		h, err := history.Inspect(r)
		return fmt.Sprintf("history: %d transactions from t=%d, instants %d to %d, sealed %t",
			h.Count, h.First, h.FirstInstant, h.LastInstant, h.Sealed), err
	case magic == manifest.Magic || filepath.Base(path) == manifest.Name:
		return inspectManifest(fsys, path)
	case magic == archiveMagic:
		description, err = inspectArchive(io.NewSectionReader(f, 0, r.Size))
	default:
		err = ErrForeign
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return description, nil
}

func inspectSegment(r blockfile.Reader) (string, error) {
	s, pages, err := segment.NewReader(r, cache.New(compactionCacheBytes)).Verify()
	return fmt.Sprintf("segment: %d rows (%d anti-rows) in %d pages, log ids %d to %d, timestamp ranks %d to %d",
		s.Count, s.Antis, pages, s.FirstLog, s.LastLog, s.MinTS, s.MaxTS), err
}

func describeManifest(m *manifest.Manifest) string {
	var levels [2]int
	for _, s := range m.Segments {
		levels[s.Level]++
	}
	return fmt.Sprintf("t=%d, clock %d, %d L0 and %d L1 segments, %d tables of logs, %d history files from t=%d",
		m.T, m.Clock, levels[0], levels[1], len(m.Logs), len(m.History), m.OldestT)
}

func inspectManifest(fsys vfs.FS, path string) (string, error) {
	m, err := readManifestFile(fsys, path)
	if err != nil {
		return "", err
	}
	for f := range m.Files() {
		listed := filepath.Join(filepath.Dir(path), f.Name())
		handle, e := fsys.OpenRead(listed)
		if e == nil {
			e = errors.Join(verifyFile(blockfile.Reader{File: handle, Path: listed, Size: f.Bytes}, *f), handle.Close())
		}
		err = errors.Join(err, e)
	}
	return "manifest: " + describeManifest(&m), err
}

func inspectArchive(archive io.Reader) (string, error) {
	m, err := readArchiveHead(archive)
	if err != nil {
		return "", err
	}
	buf := make([]byte, copyBytes)
	for f := range m.Files() {
		if err := copyArchived(archive, *f, buf, func([]byte, int64) error { return nil }); err != nil {
			return "", err
		}
	}
	return "backup: " + describeManifest(&m), expectEnd(archive)
}

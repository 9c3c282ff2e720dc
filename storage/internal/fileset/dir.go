package fileset

import (
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// StoredManifest is a manifest with the bytes that it was read from. Only those can
// stand for a manifest of an earlier version, since no such one is written.
type StoredManifest struct {
	manifest.Manifest
	Version uint32
	Encoded []byte
}

// DecodeManifest keeps data.
func DecodeManifest(data []byte) (StoredManifest, error) {
	m, version, err := manifest.Decode(data)
	return StoredManifest{m, version, data}, err
}

// ReadManifest reads the manifest at a path.
func ReadManifest(fsys vfs.FS, path string) (StoredManifest, error) {
	data, err := vfs.ReadFile(fsys, path)
	if err != nil {
		return StoredManifest{}, err
	}
	m, err := DecodeManifest(data)
	if err != nil {
		return m, fmt.Errorf("%s, offset 0: %w", path, err)
	}
	return m, nil
}

// CommitManifest durably replaces a directory's manifest. It syncs the directory
// first, or the manifest could name a file that a crash removes.
func CommitManifest(fsys vfs.FS, dir string, encoded []byte) error {
	if err := fsys.SyncDir(dir); err != nil {
		return err
	}
	return vfs.WriteFile(fsys, filepath.Join(dir, manifest.Name), encoded)
}

// MakeEmptyDir makes a directory, unless it exists and is empty.
func MakeEmptyDir(fsys vfs.FS, dir string) error {
	if err := vfs.MkdirAll(fsys, dir); err != nil {
		return err
	}
	names, err := fsys.List(dir)
	if err == nil && len(names) > 0 {
		err = fmt.Errorf("%s is not empty: %w", dir, fs.ErrExist)
	}
	return err
}

// LinkFiles fills a new or empty directory with hard links to the files that a manifest lists.
func LinkFiles(fsys vfs.FS, m *manifest.Manifest, from, to string) error {
	if err := MakeEmptyDir(fsys, to); err != nil {
		return err
	}
	for f := range m.Files() {
		if err := fsys.Link(filepath.Join(from, f.Name()), filepath.Join(to, f.Name())); err != nil {
			return err
		}
	}
	return nil
}

// CheckSize compares a file with its manifest. One that is growing may be longer.
func CheckSize(handle vfs.File, path string, want int64, growing bool) error {
	size, err := handle.Size()
	if err == nil && (size < want || size > want && !growing) {
		err = fmt.Errorf("%s, offset %d: file has %d bytes, and the manifest says %d: %w",
			path, min(size, want), size, want, codec.ErrCorrupt)
	}
	return err
}

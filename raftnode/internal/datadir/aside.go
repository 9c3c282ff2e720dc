package datadir

import (
	"cmp"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Asides returns the paths of the directories with old data, the latest last.
func (d Dir) Asides() (paths []string) {
	names, _ := d.FS.List(d.Root) // then none is known
	for _, name := range names {
		if strings.HasPrefix(name, AsidePrefix) {
			paths = append(paths, d.Path(name))
		}
	}
	return paths
}

// NewAside makes a directory for old data, with the identity in it.
func (d Dir) NewAside() (string, error) {
	aside := d.Path(AsidePrefix + time.Now().UTC().Format("20060102-150405.000"))
	if err := vfs.MkdirAll(d.FS, aside); err != nil {
		return "", err
	}
	for _, name := range []string{IdentityName, IdentityCopyName} {
		if err := d.FS.Link(d.Path(name), filepath.Join(aside, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	return aside, d.FS.SyncDir(aside)
}

// MoveData durably moves the log, the snapshots and the store into another directory.
func (d Dir) MoveData(aside string) error {
	var paths []string
	for _, name := range []string{LogName, JournalName, WitnessName, SnapshotsName, StoreName} {
		paths = append(paths, d.Path(name))
	}
	return d.Move(paths, aside)
}

// Move durably moves those of some paths that exist into a directory.
func (d Dir) Move(paths []string, to string) error {
	changed := []string{to}
	for _, path := range paths {
		if err := d.FS.Rename(path, filepath.Join(to, filepath.Base(path))); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		changed = append(changed, filepath.Dir(path))
	}
	for _, dir := range slices.Compact(changed) {
		if err := d.FS.SyncDir(dir); err != nil {
			return err
		}
	}
	return nil
}

// Successor returns the identity with which a node joins its cluster anew, in place of this one.
func (id Identity) Successor() Identity {
	return Identity{
		Self: MemberInfo{ID: NewID(), Name: id.Self.Name}, State: Rebuilding,
		Rejoins: cmp.Or(id.Cluster, id.Rejoins), Others: id.Others, Revoked: id.Revoked,
	}
}

// Bytes returns the size of the files in some directories, as far as they can be read.
func (d Dir) Bytes(dirs ...string) (bytes int64) {
	for _, size := range FileSizes(d.FS, dirs) {
		bytes += size
	}
	return bytes
}

// AlsoSetAside returns the size of those files in some directories that may be hard links to files
// that were set aside. Removing them would free nothing.
func (d Dir) AlsoSetAside(dirs ...string) (bytes int64) {
	var snapshots []string
	for _, aside := range d.Asides() {
		names, _ := d.FS.List(filepath.Join(aside, SnapshotsName)) // it may have none
		for _, name := range names {
			snapshots = append(snapshots, filepath.Join(aside, SnapshotsName, name))
		}
	}
	setAside := map[int64]bool{}
	for _, size := range FileSizes(d.FS, snapshots) {
		setAside[size] = true
	}
	for _, size := range FileSizes(d.FS, dirs) {
		if setAside[size] {
			bytes += size
		}
	}
	return bytes
}

// FileSizes returns the size of each file in some directories that can be read, by its path.
func FileSizes(fsys vfs.FS, dirs []string) map[string]int64 {
	sizes := map[string]int64{}
	for _, dir := range dirs {
		names, _ := fsys.List(dir)
		for _, name := range names {
			path := filepath.Join(dir, name)
			if f, err := fsys.OpenRead(path); err == nil {
				if size, err := f.Size(); err == nil {
					sizes[path] = size
				}
				_ = f.Close() // it was only read
			}
		}
	}
	return sizes
}

package snapstore

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

// ErrDropped means that only the description of the latest snapshot is left; see Remains.Drop.
var ErrDropped = errors.New("this node has dropped its data to make room for a newer copy, which it has yet to get")

// A snapshot that was dropped has its manifest under another name. That takes no space.
const (
	manifestName = "MANIFEST"
	droppedName  = "DROPPED"
)

func wasDropped(fsys vfs.FS, dir string) bool {
	names, _ := fsys.List(dir) // then it counts as damaged
	return slices.Contains(names, droppedName)
}

// Remains are the snapshots that a node is about to replace with another node's.
type Remains struct {
	fs   vfs.FS
	Dirs []string
	// Index is that of the latest, or 0 if that cannot be told.
	Index uint64
}

// Salvage opens a store as if it were empty, and removes nothing.
func Salvage(fsys vfs.FS, dir string) (*Store, Remains, error) {
	s := &Store{fs: fsys, dir: dir}
	old := Remains{fs: fsys}
	if err := vfs.MkdirAll(fsys, dir); err != nil {
		return nil, old, err
	}
	if _, latest, err := s.listDirs(); err == nil && latest != "" {
		meta, _ := ReadMeta(fsys, filepath.Join(latest, MetaName)) // or else the index is 0
		old.Index = meta.Index
	}
	var err error
	old.Dirs, err = s.numberedDirs()
	return s, old, err
}

// Dropped reports whether any of them was dropped.
func (r Remains) Dropped() bool {
	return slices.ContainsFunc(r.Dirs, func(dir string) bool { return wasDropped(r.fs, dir) })
}

// Drop frees their space. Their descriptions stay, so that the node still knows how far it had
// come, and never starts from less.
func (r Remains) Drop() error {
	for _, dir := range r.Dirs {
		err := r.fs.Rename(filepath.Join(dir, manifestName), filepath.Join(dir, droppedName))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := r.fs.SyncDir(dir); err != nil {
			return err
		}
		names, err := r.fs.List(dir)
		for _, name := range names {
			if err == nil && name != MetaName && name != droppedName {
				err = r.fs.Remove(filepath.Join(dir, name))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Remove deletes them, once there is a snapshot in their place.
func (r Remains) Remove() error {
	for _, dir := range r.Dirs {
		if err := remove(r.fs, dir); err != nil {
			return err
		}
	}
	return nil
}

// remove takes a snapshot's description first: with it, the rest would look damaged.
func remove(fsys vfs.FS, dir string) error {
	if fsys.Remove(filepath.Join(dir, MetaName)) == nil {
		if err := fsys.SyncDir(dir); err != nil {
			return err
		}
	}
	return vfs.RemoveDir(fsys, dir)
}

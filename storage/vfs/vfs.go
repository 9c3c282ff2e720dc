// Package vfs is the seam between tidelog and the file system, so that tests
// can fail or crash any file operation.
package vfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"syscall"
)

// ErrLocked reports that another process holds a lock.
var ErrLocked = errors.New("in use by another process")

// IsFull reports whether an error is for lack of space, on the disk or in a quota.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// FS is a file system. A change to a directory is durable only after SyncDir,
// and a change to a file only after Sync.
type FS interface {
	// Create makes a new file. It fails if one exists, since an existing name
	// may be a hard link into a snapshot.
	Create(path string) (File, error)
	// Open opens a file for reading and writing.
	Open(path string) (File, error)
	// OpenRead opens a file for reading only.
	OpenRead(path string) (File, error)
	// Remove deletes a file or an empty directory.
	Remove(path string) error
	Rename(from, to string) error
	Link(from, to string) error
	// Mkdir makes a directory whose parent exists.
	Mkdir(path string) error
	// List returns the sorted names in a directory.
	List(dir string) ([]string, error)
	SyncDir(dir string) error
	// Lock takes an exclusive lock on a directory, or fails with ErrLocked.
	Lock(dir string) (io.Closer, error)
	// FreeBytes returns the space left on the disk that holds dir.
	FreeBytes(dir string) (int64, error)
}

// File is an open file, safe for concurrent use.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Truncate(size int64) error
	Sync() error
	Size() (int64, error)
}

// ReadFile returns the contents of a file.
func ReadFile(fsys FS, path string) ([]byte, error) {
	f, err := fsys.OpenRead(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	data := make([]byte, size)
	_, err = io.ReadFull(io.NewSectionReader(f, 0, size), data)
	return data, err
}

// WriteFile replaces a file atomically and durably. If the error IsFull, the
// old contents stay.
func WriteFile(fsys FS, path string, data []byte) error {
	temp := path + ".tmp"
	if err := fsys.Remove(temp); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	f, err := fsys.Create(temp)
	if err != nil {
		return err
	}
	if _, err = f.WriteAt(data, 0); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	if err := fsys.Rename(temp, path); err != nil {
		return err
	}
	if err := fsys.SyncDir(filepath.Dir(path)); err != nil {
		// Not wrapped: the outcome is in doubt, so no caller may take this for a
		// harmless lack of space.
		return fmt.Errorf("replace %s: %s", path, err.Error())
	}
	return nil
}

// MkdirAll durably makes a directory and any missing parents.
func MkdirAll(fsys FS, dir string) error {
	dir = filepath.Clean(dir)
	parent := filepath.Dir(dir)
	err := fsys.Mkdir(dir)
	if errors.Is(err, fs.ErrNotExist) && parent != dir {
		if err = MkdirAll(fsys, parent); err == nil {
			err = fsys.Mkdir(dir)
		}
	}
	switch {
	case errors.Is(err, fs.ErrExist):
		return nil
	case err != nil:
		return err
	}
	return fsys.SyncDir(parent)
}

// RemoveDir deletes a directory of plain files, if it exists.
func RemoveDir(fsys FS, dir string) error {
	names, err := fsys.List(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := fsys.Remove(filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	return fsys.Remove(dir)
}

package vfs

import (
	"errors"
	"io/fs"
	"syscall"
)

// SyncData is Sync without the metadata that reading does not need. Callers look for
// this method, and use Sync on a File that lacks it.
func (f osFile) SyncData() error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var syncErr error = syscall.EINTR
	err = raw.Control(func(fd uintptr) {
		for errors.Is(syncErr, syscall.EINTR) {
			syncErr = syscall.Fdatasync(int(fd))
		}
	})
	if err == nil && syncErr != nil {
		return &fs.PathError{Op: "sync", Path: f.Name(), Err: syncErr}
	}
	return err
}

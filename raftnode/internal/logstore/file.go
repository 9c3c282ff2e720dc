package logstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"runtime/debug"
	"time"

	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	bbolterrors "go.etcd.io/bbolt/errors"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

const (
	tempSuffix = ".tmp"
	// mapBytes is address space, not memory. Growing the map would stop all reads.
	mapBytes = 1 << 30
)

func openFile(path string, readOnly bool) (file *raftboltdb.BoltStore, err error) {
	err = guardPanics(path, func() error {
		file, err = raftboltdb.New(raftboltdb.Options{
			Path:                    path,
			MsgpackUseNewTimeFormat: true,
			BoltOptions: &bbolt.Options{
				ReadOnly:        readOnly,
				Timeout:         time.Second,
				InitialMmapSize: mapBytes,
				NoFreelistSync:  true,
				FreelistType:    bbolt.FreelistMapType,
				NoStatistics:    true,
			},
		})
		return err
	})
	if errors.Is(err, bbolterrors.ErrTimeout) {
		return nil, fmt.Errorf("%s is %w", path, vfs.ErrLocked)
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return file, nil
}

func createFile(fsys vfs.FS, path string) (*raftboltdb.BoltStore, error) {
	if err := removeIfExists(fsys, path); err != nil {
		return nil, err
	}
	return openFile(path, false)
}

func removeIfExists(fsys vfs.FS, path string) error {
	if err := fsys.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Create durably makes an empty log for a node, in place of any that is there.
func Create(fsys vfs.FS, path, owner string, term uint64) error {
	file, err := createFile(fsys, path+tempSuffix)
	if err != nil {
		return err
	}
	err = writeHeader(file, header{owner: owner})
	values := map[string][]byte{termKey: binary.BigEndian.AppendUint64(nil, term)}
	for _, key := range stableKeys {
		err = errors.Join(err, writeValue(file, key, values[key]))
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return fmt.Errorf("create %s: %w", path, err)
	}
	if err := replace(fsys, path); err != nil {
		return err
	}
	return removeIfExists(fsys, path+JournalSuffix) // the old log's, which the new one would ignore
}

// guardPanics returns an error in place of the panic or memory fault that a damaged
// page causes in bbolt.
func guardPanics(path string, use func() error) (err error) {
	previous := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(previous)
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%s has a bad page (%v): %w", path, cause, codec.ErrCorrupt)
		}
	}()
	return use()
}

// guardRead runs a read, and reports any failure as damage or an unknown version.
func guardRead(path string, read func() error) error {
	return guardPanics(path, func() error {
		switch err := read(); {
		case err == nil:
			return nil
		case errors.Is(err, codec.ErrCorrupt), errors.Is(err, codec.ErrVersion):
			return fmt.Errorf("%s: %w", path, err)
		default:
			return fmt.Errorf("%s: %w: %w", path, err, codec.ErrCorrupt)
		}
	})
}

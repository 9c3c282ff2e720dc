package logstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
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
	values := map[string][]byte{ownerKey: []byte(owner), termKey: binary.BigEndian.AppendUint64(nil, term)}
	for _, key := range stableKeys {
		err = errors.Join(err, writeValue(file, key, values[key]))
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return fmt.Errorf("create %s: %w", path, err)
	}
	return replace(fsys, path)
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

// contents is what a scan found.
type contents struct {
	owner                   string
	term, first, lastConfig uint64
	totals                  []total
}

// scan reads and verifies the whole file, and changes nothing.
func scan(path string) (c contents, err error) {
	if err := checkPages(path); err != nil {
		return c, lockedOr(path, err)
	}
	file, err := openFile(path, true)
	if err != nil {
		return c, err
	}
	defer file.Close()
	if err := guardRead(path, func() error { return c.read(file) }); err != nil {
		return c, err
	}
	return c, c.checkWitness(path)
}

// lockedOr returns ErrLocked if another process is writing the file, which can make
// it look damaged, and otherwise damage.
func lockedOr(path string, damage error) error {
	if !errors.Is(damage, codec.ErrCorrupt) {
		return damage
	}
	file, err := openFile(path, true)
	if err == nil {
		return errors.Join(damage, file.Close())
	}
	if errors.Is(err, vfs.ErrLocked) {
		return err
	}
	return damage
}

func (c *contents) read(file *raftboltdb.BoltStore) error {
	values := map[string][]byte{}
	for _, key := range stableKeys {
		value, err := readValue(file, key)
		if err != nil {
			return err
		}
		values[key] = value
	}
	first, firstErr := file.FirstIndex()
	last, lastErr := file.LastIndex()
	*c = contents{
		owner:  string(values[ownerKey]),
		term:   asUint64(values[termKey]),
		first:  first,
		totals: []total{{}},
	}
	if last < first || first == 0 && last != 0 {
		return fmt.Errorf("the entries run from %d to %d", first, last)
	}
	for index := first; last != 0 && index <= last; index++ {
		var entry raft.Log
		if err := readEntry(file, index, &entry); err != nil {
			return err
		}
		if entry.Type == raft.LogConfiguration {
			c.lastConfig = index
		}
		c.totals = append(c.totals, c.totals[len(c.totals)-1].with(&entry))
	}
	return errors.Join(firstErr, lastErr)
}

// Verify reads the file as the next Open will.
func (s *Store) Verify() error {
	s.startWriting()
	err := checkPages(s.config.Path)
	s.stopWriting()
	if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
		return err // which says nothing about the file
	}
	for _, key := range stableKeys {
		if err == nil {
			_, err = s.get(key)
		}
	}
	first, _ := s.Bounds()
	last := s.durable.Load()
	for index := first; err == nil && first != 0 && index <= last; index++ {
		s.fileMu.RLock()
		if _, kept := s.lookUp(index); kept && index <= s.durable.Load() {
			err = guardRead(s.config.Path, func() error { return readEntry(s.file, index, new(raft.Log)) })
		}
		s.fileMu.RUnlock()
	}
	if err != nil {
		return s.fail(err)
	}
	return nil
}

// Inspect verifies a log that no node has open, and describes it for people.
func Inspect(path string) (string, error) {
	c, err := scan(path)
	if err != nil {
		return "", err
	}
	count := len(c.totals) - 1
	description := fmt.Sprintf("Raft log of node %s, term %d, %d entries", c.owner, c.term, count)
	if count > 0 {
		description += fmt.Sprintf(" from index %d, %d bytes", c.first, c.totals[count].bytes)
	}
	return description, nil
}

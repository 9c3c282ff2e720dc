// Package datadir is a node's data directory: its lock, its identity, the files
// that it holds, and the free space on its disk.
package datadir

import (
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// What a data directory holds.
const (
	IdentityName = "IDENTITY"
	// The copy is how a node whose identity is damaged still knows whom to ask for help.
	IdentityCopyName = IdentityName + ".copy"
	LogName          = "raft.db"
	WitnessName      = LogName + logstore.WitnessSuffix
	JournalName      = LogName + logstore.JournalSuffix
	SnapshotsName    = "snapshots"
	// The store is rebuilt from the snapshot and the log at every start.
	StoreName   = "store"
	BallastName = "BALLAST"
	// A recovery has a store of its own, since after damage the other may hold the only copy.
	ScratchName = "recovering"
	AsidePrefix = "set-aside-"
)

// Dir is a data directory.
type Dir struct {
	FS   vfs.FS
	Root string
}

// Lock keeps other processes out until the lock is closed.
func (d Dir) Lock() (io.Closer, error) {
	lock, err := d.FS.Lock(d.Root)
	if err != nil {
		return nil, fmt.Errorf("data %w", err)
	}
	return lock, nil
}

// Path returns the path of something in the directory.
func (d Dir) Path(name string) string { return filepath.Join(d.Root, name) }

// CheckEmpty refuses a directory that holds any of a node's data.
func (d Dir) CheckEmpty() error {
	names, err := d.FS.List(d.Root)
	for _, name := range []string{IdentityName, IdentityCopyName, LogName, SnapshotsName, StoreName} {
		if slices.Contains(names, name) {
			return fmt.Errorf("%s already holds %s", d.Root, name)
		}
	}
	return err
}

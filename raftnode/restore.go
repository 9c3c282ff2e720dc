package raftnode

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Restore verifies a backup, and makes of it the only member of a new cluster, in
// a directory that holds no node. It returns the latest transaction. After an
// error nothing is left behind.
func Restore(dir string, backup io.Reader) (t storage.TxID, err error) {
	return RestoreAndSkip(dir, backup, 0)
}

// RestoreAndSkip is Restore, and makes the next t greater by skip. With more than the old cluster
// has numbered since the backup, no t comes to mean two transactions.
func RestoreAndSkip(dir string, backup io.Reader, skip uint64) (t storage.TxID, err error) {
	fsys := vfs.OS()
	made := missingDirs(dir)
	if err := vfs.MkdirAll(fsys, dir); err != nil {
		return 0, err
	}
	d := datadir.Dir{FS: fsys, Root: dir}
	lock, err := d.Lock()
	if err != nil {
		return 0, err
	}
	defer lock.Close()
	if old, err := d.ReadIdentity(); err == nil && old.State == datadir.Unfinished && old.Self.ID == "" {
		if err := removeData(d); err != nil { // an earlier restore was killed
			return 0, err
		}
	}
	if err := d.CheckEmpty(); err != nil {
		return 0, fmt.Errorf("%w; restore into a new directory", err)
	}
	if err = d.WriteIdentity(datadir.Identity{State: datadir.Unfinished}); err == nil {
		t, err = foundAlone(d, founding{index: 1, term: 1, skip: skip, fill: func(to string) error {
			_, err := storage.Extract(fsys, to, backup)
			return err
		}})
	}
	if err != nil {
		err = errors.Join(err, removeData(d))
		for _, path := range made {
			err = errors.Join(err, fsys.Remove(path))
		}
	}
	return t, err
}

// missingDirs returns those of a directory and its parents that do not exist, deepest first.
func missingDirs(dir string) (missing []string) {
	for dir = filepath.Clean(dir); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Lstat(dir); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		missing = append(missing, dir)
	}
	return missing
}

func removeData(d datadir.Dir) (err error) {
	for _, name := range []string{
		datadir.SnapshotsName, datadir.StoreName, datadir.WitnessName, datadir.JournalName, datadir.LogName,
		datadir.IdentityCopyName, datadir.IdentityName,
	} {
		err = errors.Join(err, os.RemoveAll(d.Path(name)))
	}
	return err
}

// founding is what a new cluster of one starts from.
type founding struct {
	// former is the directory's identity so far, if it has any.
	former datadir.Identity
	// fill makes the image that is its snapshot, at an index and a term.
	fill              func(dir string) error
	index, term, skip uint64
}

// maxAncestors bounds the clusters whose rebuilt nodes may join one that was recovered from them.
const maxAncestors = 16

// foundAlone makes the directory the only member of a new cluster, with a new id. Its state is
// unfinished until then.
func foundAlone(d datadir.Dir, f founding) (t storage.TxID, err error) {
	self := f.former.Self
	self.ID = datadir.NewID()
	snapshots, err := snapstore.Open(d.FS, d.Path(datadir.SnapshotsName))
	if err != nil {
		return 0, err
	}
	sink := snapshots.NewSink(f.index, f.term, datadir.ConfigurationOf([]string{self.ID}), f.index)
	err = sink.Fill(func(dir string) error {
		if err := f.fill(dir); err != nil {
			return err
		}
		image, err := storage.OpenImage(d.FS, dir)
		if err != nil {
			return err
		}
		t = image.LastTx()
		if err := fsm.SkipTransactions(image, f.skip); err != nil {
			return err
		}
		return fsm.VoidWriters(image)
	})
	if err != nil {
		return 0, errors.Join(err, sink.Cancel())
	}
	if err := sink.Close(); err != nil {
		return 0, err
	}
	if err := logstore.Create(d.FS, d.Path(datadir.LogName), self.ID, f.term); err != nil {
		return 0, err
	}
	id := datadir.Identity{Self: self, Cluster: datadir.NewID(), JoinedAt: f.index, Revoked: f.former.Revoked}
	if f.former.Cluster != "" {
		ancestors := append(f.former.Ancestors, f.former.Cluster)
		id.Ancestors = ancestors[max(len(ancestors)-maxAncestors, 0):]
	}
	return t, d.WriteIdentity(id)
}

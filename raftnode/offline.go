package raftnode

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Restore verifies a backup, and makes of it the only member of a new cluster, in
// a directory that holds no node. It returns the latest transaction. After an
// error nothing is left behind.
func Restore(dir string, backup io.Reader) (t storage.TxID, err error) {
	fsys := vfs.OS()
	made := missingDirs(dir)
	if err := vfs.MkdirAll(fsys, dir); err != nil {
		return 0, err
	}
	d, err := lockDataDir(fsys, dir)
	if err != nil {
		return 0, err
	}
	defer d.lock.Close()
	if old, err := readIdentity(fsys, d.path(identityName)); err == nil && old.Standing == unfinished && old.Self.ID == "" {
		if err := d.clear(); err != nil { // an earlier restore was killed
			return 0, err
		}
	}
	if err := d.checkEmpty(); err != nil {
		return 0, fmt.Errorf("%w; restore into a new directory", err)
	}
	if err = d.writeIdentity(identity{Standing: unfinished}); err == nil {
		t, err = d.refound(card{}, 1, 1, func(to string) error {
			_, err := storage.Extract(fsys, to, backup)
			return err
		})
	}
	if err != nil {
		err = errors.Join(err, d.clear())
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

func (d dataDir) clear() (err error) {
	for _, name := range []string{snapshotsName, storeName, witnessName, logName, identityName} {
		err = errors.Join(err, os.RemoveAll(d.path(name)))
	}
	return err
}

// refound makes the directory the only member of a new cluster, with a new id and
// the image that fill makes as its snapshot. Its standing is unfinished until then.
func (d dataDir) refound(self card, index, term uint64, fill func(dir string) error) (t storage.TxID, err error) {
	self.ID = newID()
	snapshots, err := snapstore.Open(d.fs, d.path(snapshotsName))
	if err != nil {
		return 0, err
	}
	sink := snapshots.NewSink(index, term, configurationOf([]string{self.ID}), index)
	err = sink.Fill(func(dir string) error {
		if err := fill(dir); err != nil {
			return err
		}
		image, err := storage.OpenImage(d.fs, dir)
		if err != nil {
			return err
		}
		t = image.LastTx()
		return fsm.VoidWriters(image)
	})
	if err != nil {
		return 0, errors.Join(err, sink.Cancel())
	}
	if err := sink.Close(); err != nil {
		return 0, err
	}
	if err := logstore.Create(d.fs, d.path(logName), self.ID, term); err != nil {
		return 0, err
	}
	return t, d.writeIdentity(identity{Self: self, Cluster: newID(), JoinedAt: index})
}

// Recovery says what a node had when it was recovered.
type Recovery struct {
	// Name is empty if the node's identity is damaged.
	Name string
	// T is the latest transaction, and Clock the cluster's time at the last entry.
	// What the cluster acknowledged after that is lost.
	T     storage.TxID
	Clock storage.Instant
	// Term and Index are those of the last entry. Of several nodes, the one with the
	// highest term, and then index, has every committed write that the others have.
	Term, Index uint64
	// Members is how many the cluster had.
	Members int
}

// Recover makes a stopped node the only member of a new cluster, with all that its
// log holds, committed or not. It is for when the quorum is lost for good. With
// dryRun it only reports.
func Recover(dir string, dryRun bool) (r Recovery, err error) {
	fsys := vfs.OS()
	d, err := lockDataDir(fsys, dir)
	if err != nil {
		return r, err
	}
	defer d.lock.Close()
	id, err := readIdentity(fsys, d.path(identityName))
	switch {
	case errors.Is(err, codec.ErrCorrupt), errors.Is(err, fs.ErrNotExist) && d.checkEmpty() != nil: // it is about to be replaced, and holds no data
		id = identity{Cluster: newID(), Standing: unfinished, Self: card{ID: newID()}}
	case errors.Is(err, fs.ErrNotExist) || err == nil && id.Cluster == "":
		return r, fmt.Errorf("%s holds no member of a cluster", dir)
	case err != nil:
		return r, err
	}
	scratch := d.path(scratchName)
	if err := vfs.RemoveDir(fsys, scratch); err != nil {
		return r, err
	}
	store, err := storage.Open(scratch, storage.Config{})
	if err != nil {
		return r, err
	}
	defer func() { err = errors.Join(err, store.Abandon(), vfs.RemoveDir(fsys, scratch)) }()
	store.Start()
	machine := fsm.New(store)
	last, err := d.replay(id, machine)
	if err != nil {
		return r, err
	}
	if last.Index < max(id.JoinedAt, 1) {
		return r, fmt.Errorf("%s has not got, or has lost, the cluster's data", dir)
	}
	r = Recovery{Name: id.Self.Name, Term: last.Term, Index: last.Index, Members: len(last.Configuration.Servers)}
	if r.T, r.Clock, err = machine.Position(); err != nil || dryRun {
		return r, err
	}
	snapshot, err := machine.Snapshot()
	if err != nil {
		return r, err
	}
	defer snapshot.Close()
	id.Standing = unfinished
	if err := d.writeIdentity(id); err != nil {
		return r, err
	}
	_, err = d.refound(id.Self, last.Index+1, max(last.Term, 1), snapshot.Save)
	return r, err
}

// replay brings a machine to the end of the directory's log, and says where that is.
func (d dataDir) replay(id identity, machine *fsm.Machine) (at raft.SnapshotMeta, err error) {
	snapshots, err := snapstore.Open(d.fs, d.path(snapshotsName))
	if err != nil {
		return at, err
	}
	if err := snapshots.Verify(); err != nil { // now, while there may be a sound survivor
		return at, err
	}
	if latest, err := snapshots.Read(); err == nil {
		at = latest.Meta
		if err := errors.Join(machine.Restore(latest.Image), latest.Close()); err != nil {
			return at, err
		}
	}
	owner := id.Self.ID
	if id.Standing == unfinished {
		owner = "" // the log may already be the new one, which is empty
	}
	logs, err := logstore.Open(logstore.Config{
		FS: d.fs, Path: d.path(logName), Full: func() {}, Failed: func(error) {}, Synced: func(time.Duration) {},
	}, owner)
	if err != nil {
		return at, err
	}
	defer logs.Close()
	if err := logs.Reconcile(at.Index, at.Term); err != nil {
		return at, err
	}
	for _, last := logs.Bounds(); at.Index < last; at.Index++ {
		var entry raft.Log
		if err := logs.GetLog(at.Index+1, &entry); err != nil {
			return at, fmt.Errorf("%s, entry %d: %w", d.path(logName), at.Index+1, err)
		}
		if entry.Term < at.Term {
			break // a deposed leader's, from before a snapshot was installed
		}
		at.Term = entry.Term
		switch entry.Type {
		case raft.LogConfiguration:
			at.Configuration = raft.DecodeConfiguration(entry.Data)
		case raft.LogCommand:
			for _, err = machine.Apply(entry.Data); errors.Is(err, storage.ErrStalled) && d.hasRoom(); {
				_, err = machine.Apply(entry.Data)
			}
			if err != nil {
				return at, err
			}
		}
	}
	return at, nil
}

// hasRoom reports whether a flush that is late can still be expected to finish.
func (d dataDir) hasRoom() bool {
	free, err := d.fs.FreeBytes(d.root)
	return err == nil && free > 8<<20
}

// Rebuild sets a stopped node's data aside, in the directory that it returns. At
// its next start the node joins its cluster again as a new member, in place of its
// former self, and gets all data from the leader.
func Rebuild(dir string) (aside string, err error) {
	d, err := lockDataDir(vfs.OS(), dir)
	if err != nil {
		return "", err
	}
	defer d.lock.Close()
	if d.checkEmpty() == nil {
		return "", fmt.Errorf("%s holds no node", dir)
	}
	old, err := readIdentity(d.fs, d.path(identityName))
	again := old.Cluster == "" && old.Self.ID != "" && old.Standing != ""
	switch {
	case err == nil && len(old.Others) == 0 && !again:
		return "", fmt.Errorf("%s knows no other member to get the data from; restore a backup instead", dir)
	case err != nil && !errors.Is(err, codec.ErrCorrupt) && !errors.Is(err, codec.ErrVersion) && !errors.Is(err, fs.ErrNotExist):
		return "", err
	}
	if again && old.Standing == unfinished {
		aside = d.latestAside() // an earlier rebuild was killed
	}
	if aside == "" {
		if aside, err = d.newAside(); err != nil {
			return "", err
		}
	}
	next := identity{Self: card{ID: newID(), Name: old.Self.Name}, Standing: unfinished, Others: old.Others}
	if err := d.writeIdentity(next); err != nil {
		return "", err
	}
	for _, name := range []string{logName, witnessName, snapshotsName, storeName} {
		if err := d.fs.Rename(d.path(name), filepath.Join(aside, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	next.Standing = rebuilding
	return aside, errors.Join(d.fs.SyncDir(aside), d.fs.SyncDir(d.root), d.writeIdentity(next))
}

// newAside makes a directory for old data, with the identity in it.
func (d dataDir) newAside() (string, error) {
	aside := d.path(asidePrefix + time.Now().UTC().Format("20060102-150405.000"))
	if err := vfs.MkdirAll(d.fs, aside); err != nil {
		return "", err
	}
	if err := d.fs.Link(d.path(identityName), filepath.Join(aside, identityName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	return aside, d.fs.SyncDir(aside)
}

func (d dataDir) latestAside() (aside string) {
	names, _ := d.fs.List(d.root) // without one, the caller makes another
	for _, name := range names {
		if strings.HasPrefix(name, asidePrefix) {
			aside = d.path(name)
		}
	}
	return aside
}

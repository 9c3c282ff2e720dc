package raftnode

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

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
	return RecoverAndSkip(dir, dryRun, 0)
}

// RecoverAndSkip is Recover, with a skip as in RestoreAndSkip.
func RecoverAndSkip(dir string, dryRun bool, skip uint64) (r Recovery, err error) {
	fsys := vfs.OS()
	d := datadir.Dir{FS: fsys, Root: dir}
	lock, err := d.Lock()
	if err != nil {
		return r, err
	}
	defer lock.Close()
	id, err := d.ReadIdentity()
	switch {
	case errors.Is(err, codec.ErrCorrupt), errors.Is(err, fs.ErrNotExist) && d.CheckEmpty() != nil: // it is about to be replaced, and holds no data
		id = datadir.Identity{Cluster: datadir.NewID(), State: datadir.Unfinished, Self: datadir.MemberInfo{ID: datadir.NewID()}}
	case errors.Is(err, fs.ErrNotExist) || err == nil && id.Cluster == "":
		return r, fmt.Errorf("%s holds no member of a cluster", dir)
	case err != nil:
		return r, err
	}
	scratch := d.Path(datadir.ScratchName)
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
	last, err := replay(d, id, machine)
	if err != nil {
		return r, err
	}
	if last.Index < max(id.JoinedAt, 1) {
		return r, fmt.Errorf("%s has not got, or has lost, the cluster's data", dir)
	}
	r = Recovery{Name: id.Self.Name, Term: last.Term, Index: last.Index, Members: len(last.Configuration.Servers)}
	if r.T, r.Clock, err = machine.Position(); err != nil {
		return r, err
	}
	if err := storage.CheckSkip(r.T, skip); err != nil || dryRun {
		return r, err
	}
	snapshot, err := machine.Snapshot()
	if err != nil {
		return r, err
	}
	defer snapshot.Close()
	id.State = datadir.Unfinished
	if err := d.WriteIdentity(id); err != nil {
		return r, err
	}
	_, err = foundAlone(d, founding{former: id, fill: snapshot.Save, index: last.Index + 1, term: max(last.Term, 1), skip: skip})
	return r, err
}

// replay brings a machine to the end of the directory's log, and says where that is.
func replay(d datadir.Dir, id datadir.Identity, machine *fsm.Machine) (at raft.SnapshotMeta, err error) {
	snapshots, err := snapstore.Open(d.FS, d.Path(datadir.SnapshotsName))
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
	if id.State == datadir.Unfinished {
		owner = "" // the log may already be the new one, which is empty
	}
	logs, err := d.OpenIdleLog(owner)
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
			return at, fmt.Errorf("%s, entry %d: %w", d.Path(datadir.LogName), at.Index+1, err)
		}
		if entry.Term < at.Term {
			break // a deposed leader's, from before a snapshot was installed
		}
		at.Term = entry.Term
		switch entry.Type {
		case raft.LogConfiguration:
			at.Configuration = raft.DecodeConfiguration(entry.Data)
		case raft.LogCommand:
			_, err = machine.Apply(entry.Data)
			for errors.Is(err, storage.ErrStalled) && hasRoom(d) {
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
func hasRoom(d datadir.Dir) bool {
	free, err := d.FS.FreeBytes(d.Root)
	return err == nil && free > 8<<20
}

package datadir

import (
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Data is the open files of a directory. It must be closed.
type Data struct {
	Logs      *logstore.Store
	Snapshots *snapstore.Store
	Store     *storage.Store
	// Machine starts at the latest snapshot, for Raft to bring up to date.
	Machine *fsm.Machine
}

// Env is what open files need. Every field is required.
type Env struct {
	Storage storage.Config
	// The others are those of logstore.Config.
	JournalBytes int
	Full         func()
	Failed       func(error)
	Synced       func(time.Duration)
}

// Open opens the Raft log, the snapshots and the store of a locked directory.
func (d Dir) Open(id Identity, env Env) (*Data, error) {
	data := new(Data)
	if err := d.openLog(data, id, env); err != nil {
		return nil, errors.Join(err, data.Close())
	}
	if err := d.openStore(data, env.Storage); err != nil {
		return nil, errors.Join(err, data.Close())
	}
	data.Store.Start()
	return data, nil
}

func (d Dir) openLog(data *Data, id Identity, env Env) (err error) {
	path := d.Path(LogName)
	if id.Cluster == "" {
		if err := logstore.Create(d.FS, path, id.Self.ID, 0); err != nil {
			return err
		}
	}
	config := logstore.Config{FS: d.FS, Path: path, JournalBytes: env.JournalBytes, Full: env.Full, Failed: env.Failed, Synced: env.Synced}
	data.Logs, err = logstore.Open(config, id.Self.ID)
	if err != nil {
		return err
	}
	data.Snapshots, err = snapstore.Open(d.FS, d.Path(SnapshotsName))
	if err != nil {
		return err
	}
	snapshot := data.Snapshots.Latest()
	if err := data.Logs.Reconcile(snapshot.Index, snapshot.Term); err != nil {
		return err
	}
	if err := d.CheckContinuity(id, data.Logs, snapshot.Index); err != nil {
		return err
	}
	if _, last := data.Logs.Bounds(); len(id.Founders) > 0 && last == 0 && snapshot.Index == 0 {
		return finishBootstrap(data.Logs, id.Founders)
	}
	return nil
}

// CheckContinuity refuses a log that does not go on from the snapshot at an index.
func (d Dir) CheckContinuity(id Identity, logs *logstore.Store, snapshotIndex uint64) error {
	if first, last := logs.Bounds(); first > snapshotIndex+1 || max(last, snapshotIndex) < id.JoinedAt {
		return fmt.Errorf("%s lacks the snapshot that %s starts from: %w", d.Path(SnapshotsName), LogName, codec.ErrCorrupt)
	}
	return nil
}

// OpenIdleLog opens the log of a locked directory, for work on a node that is not running.
func (d Dir) OpenIdleLog(owner string) (*logstore.Store, error) {
	return logstore.Open(logstore.Config{
		FS: d.FS, Path: d.Path(LogName), Full: d.DropBallast, Failed: func(error) {}, Synced: func(time.Duration) {},
	}, owner)
}

// finishBootstrap completes a founding that a crash cut short. Every founder's log
// starts with this same entry.
func finishBootstrap(logs *logstore.Store, founders []string) error {
	if err := logs.RaiseTerm(1); err != nil {
		return err
	}
	configuration := raft.EncodeConfiguration(ConfigurationOf(founders))
	return logs.StoreLog(&raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: configuration})
}

// ConfigurationOf returns the configuration in which just these nodes vote.
func ConfigurationOf(ids []string) (c raft.Configuration) {
	for _, id := range ids {
		c.Servers = append(c.Servers, raft.Server{Suffrage: raft.Voter, ID: raft.ServerID(id), Address: raft.ServerAddress(id)})
	}
	return c
}

// openStore makes the store anew from the snapshot. That takes no space if there
// is a snapshot, so a node starts on a full disk.
func (d Dir) openStore(data *Data, config storage.Config) (err error) {
	path := d.Path(StoreName)
	if err := errors.Join(vfs.RemoveDir(d.FS, path), vfs.RemoveDir(d.FS, d.Path(ScratchName))); err != nil {
		return err
	}
	var latest *snapstore.Reader
	if data.Snapshots.Latest().Index != 0 {
		latest, err = data.Snapshots.Read()
		if err != nil {
			return err
		}
		defer latest.Close()
		if err := latest.Image.Link(path); err != nil {
			return err
		}
	}
	data.Store, err = storage.Open(path, config)
	if err != nil {
		return err
	}
	data.Machine = fsm.New(data.Store)
	if latest == nil {
		return nil
	}
	return data.Machine.Resume(latest.Image)
}

// StaleBytes returns the size of the files that only the snapshot holds, and that of all its files.
func (d *Data) StaleBytes() (stale, total int64) {
	latest, err := d.Snapshots.Read()
	if err != nil {
		return 0, 0
	}
	defer latest.Close()
	return d.Store.Unshared(latest.Image)
}

// ObsoleteBytes returns about how much space comes free once the snapshot is replaced and all readers are done.
func (d *Data) ObsoleteBytes() int64 {
	bytes, _ := d.StaleBytes()
	for _, image := range d.Snapshots.Replaced() {
		unshared, _ := d.Store.Unshared(image)
		bytes += unshared
	}
	return bytes + d.Store.Stats().ObsoleteBytes
}

// Close flushes nothing: the next Open makes the store anew.
func (d *Data) Close() (err error) {
	if d.Machine != nil {
		d.Machine.ReleasePin(d.Machine.ReleasePin(0)) // or its files would keep their space
	}
	if d.Store != nil {
		err = d.Store.Abandon()
	}
	if d.Logs != nil {
		err = errors.Join(err, d.Logs.Close())
	}
	return err
}

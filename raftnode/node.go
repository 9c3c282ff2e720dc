package raftnode

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// ErrRemoved is why a node stops when it is no longer a member.
var ErrRemoved = errors.New("this node was removed from its cluster")

var errStopped = errors.New("the node is stopping")

// Node is one member of a cluster. Its methods are safe for concurrent use.
type Node struct {
	config  Config
	log     *slog.Logger
	metrics *metrics

	dir       dataDir
	disk      *disk
	logs      *logstore.Store
	snapshots *snapstore.Store
	store     *storage.Store
	replica   *replica
	raft      *raft.Raft
	link      *link
	roster    *roster
	clock     *clock
	commits   *committer
	reads     *reader

	shortOfSpace atomic.Pointer[fsm.Error]
	// leaderChanged is notified when the leader, or this node's role, changes.
	leaderChanged broadcast.Signal
	// proposing is shared by proposals, and held by a handover of the leadership.
	proposing sync.RWMutex
	// snapshotting keeps a snapshot of our own and the leader's from overtaking
	// each other, which Raft would let them.
	snapshotting sync.Mutex
	// reconfiguring allows one order for the membership or the leadership at a time.
	reconfiguring sync.Mutex
	// changing is set while Raft has a change of the membership in hand. That can
	// outlast the order, and until it is stored the configuration does not show it.
	changing atomic.Bool

	ctx     context.Context // ends when the node fails or stops
	stop    context.CancelCauseFunc
	workers sync.WaitGroup
	release []func() error // undoes open, in reverse
}

// Open starts a node. It does not wait for a cluster to form: until one has,
// requests are told to try again. The node must be closed.
func Open(config Config) (*Node, error) {
	n := &Node{config: config.WithDefaults(), metrics: newMetrics()}
	n.ctx, n.stop = context.WithCancelCause(context.Background())
	n.log = n.config.Logger
	if err := n.open(); err != nil {
		n.stop(err)
		return nil, errors.Join(err, config.Network.Close(), n.releaseAll())
	}
	n.config.Network.Serve(handler{n})
	for _, work := range []func(){n.commits.run, n.reads.run, n.link.receive, n.pollPeers, n.enlist, n.lead, n.keepHouse, n.watchDisk} {
		n.workers.Go(work)
	}
	return n, nil
}

func (n *Node) open() (err error) {
	c := &n.config
	fsys := n.config.Storage.FS
	if err := c.Validate(); err != nil {
		return err
	}
	if err := vfs.MkdirAll(fsys, c.Dir); err != nil {
		return err
	}
	if n.dir, err = lockDataDir(fsys, c.Dir); err != nil {
		return err
	}
	n.release = append(n.release, n.dir.lock.Close)
	n.disk = newDisk(n.dir, c.MinFreeBytes, n.log)
	id, err := n.dir.identify(c)
	if err != nil {
		return err
	}
	n.roster, n.clock = newRoster(n.dir, id), newClock(c.Now)
	n.commits, n.reads = newCommitter(n), newReader(n)
	if err := n.checkSeeds(); err != nil {
		return err
	}
	if err := n.openData(id); err != nil {
		return err
	}
	n.store.Start()
	if err := n.startRaft(id); err != nil {
		return err
	}
	return n.metrics.register(n)
}

// openData opens the log, the snapshots and the store.
func (n *Node) openData(id identity) (err error) {
	fsys := n.dir.fs
	if id.Cluster == "" {
		if err := logstore.Create(fsys, n.dir.path(logName), id.Self.ID, 0); err != nil {
			return err
		}
	}
	n.logs, err = logstore.Open(logstore.Config{
		FS: fsys, Path: n.dir.path(logName), Full: n.disk.full, Failed: n.fail,
		Synced: func(took time.Duration) { n.metrics.syncs.Observe(took.Seconds()) },
	}, id.Self.ID)
	if err != nil {
		return err
	}
	n.release = append(n.release, n.logs.Close)
	if n.snapshots, err = snapstore.Open(fsys, n.dir.path(snapshotsName)); err != nil {
		return err
	}
	snapshot := n.snapshots.Latest()
	if err := n.logs.Reconcile(snapshot.Index, snapshot.Term); err != nil {
		return err
	}
	if first, last := n.logs.Bounds(); first > snapshot.Index+1 || max(last, snapshot.Index) < id.JoinedAt {
		return fmt.Errorf("%s lacks the snapshot that %s starts from: %w", n.dir.path(snapshotsName), logName, codec.ErrCorrupt)
	}
	return n.openStore()
}

// openStore makes the store anew from the snapshot, for Raft to bring up to date.
// That takes no space if there is a snapshot, so a node starts on a full disk.
func (n *Node) openStore() (err error) {
	dir := n.dir.path(storeName)
	if err := errors.Join(vfs.RemoveDir(n.dir.fs, dir), vfs.RemoveDir(n.dir.fs, n.dir.path(scratchName))); err != nil {
		return err
	}
	var latest *snapstore.Reader
	if n.snapshots.Latest().Index != 0 {
		if latest, err = n.snapshots.Read(); err != nil {
			return err
		}
		defer latest.Close()
		if err := latest.Image.Link(dir); err != nil {
			return err
		}
	}
	if n.store, err = storage.Open(dir, n.config.Storage); err != nil {
		return err
	}
	n.release = append(n.release, n.store.Abandon)
	n.replica = &replica{node: n, machine: fsm.New(n.store), ready: make(chan struct{})}
	if latest == nil {
		return nil
	}
	n.replica.reach(latest.Meta)
	return n.replica.machine.Resume(latest.Image)
}

func (n *Node) startRaft(id identity) (err error) {
	if err := n.finishFounding(id); err != nil {
		return err
	}
	c := raft.DefaultConfig()
	c.LocalID, c.Logger, c.NoLegacyTelemetry = raft.ServerID(id.Self.ID), raftLogger(n.log), true
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = n.config.ElectionTimeout, n.config.ElectionTimeout, n.config.ElectionTimeout
	c.CommitTimeout = 20 * time.Millisecond
	c.MaxAppendEntries = 16
	// Raft counts entries where bytes matter, so keepHouse snapshots and truncates.
	c.SnapshotThreshold = math.MaxUint64
	c.TrailingLogs = math.MaxUint64
	c.SnapshotInterval = time.Hour
	c.NoSnapshotRestoreOnStart = true // openData has, and could name a damaged file
	c.ShutdownOnRemove = false

	n.link = newLink(n, c.Logger)
	n.release = append(n.release, n.link.Close)
	n.snapshots.Install = n.link.mayInstall
	n.snapshots.Installed = n.link.installed
	if n.raft, err = raft.NewRaft(c, n.replica, haltingLog{n.logs, n.replica.ready}, n.logs, n.snapshots, n.link); err != nil {
		return err
	}
	close(n.replica.ready)
	n.release = append(n.release, func() error { return n.raft.Shutdown().Error() })
	n.raft.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		switch o.Data.(type) {
		case raft.LeaderObservation, raft.RaftState:
			n.leaderChanged.Notify()
		}
		return false
	}))
	return nil
}

// haltingLog ends a goroutine of Raft's that meets a damaged entry, which has failed
// the node by then. Raft would panic.
type haltingLog struct {
	*logstore.Store
	running <-chan struct{} // until it closes, the caller is Open
}

func (l haltingLog) GetLog(index uint64, out *raft.Log) error {
	err := l.Store.GetLog(index, out)
	if errors.Is(err, codec.ErrCorrupt) {
		select {
		case <-l.running:
			runtime.Goexit()
		default:
		}
	}
	return err
}

// raftLogger files all of Raft's messages under debug: it reports a member that is
// down several times a second, and the node says what matters by itself.
func raftLogger(log *slog.Logger) hclog.Logger {
	if !log.Enabled(context.Background(), slog.LevelDebug) {
		return hclog.NewNullLogger()
	}
	out := slog.NewLogLogger(log.Handler(), slog.LevelDebug).Writer()
	return hclog.New(&hclog.LoggerOptions{Name: "raft", Level: hclog.Debug, Output: out, DisableTime: true})
}

// Machine returns this node's replica, for reads. See Barrier.
func (n *Node) Machine() *fsm.Machine { return n.replica.machine }

// Done is closed when the node has failed or was closed.
func (n *Node) Done() <-chan struct{} { return n.ctx.Done() }

// Err returns why the node failed, or nil.
func (n *Node) Err() error {
	if err := context.Cause(n.ctx); !errors.Is(err, errStopped) {
		return err
	}
	return nil
}

// fail ends the node's part in the cluster at once. Its owner still closes it.
func (n *Node) fail(err error) { n.stop(err) }

// Close stops the node. One that is sound first commits what it has queued, hands
// over its leadership, and takes a snapshot so that it starts quickly.
func (n *Node) Close() error {
	if n.ctx.Err() == nil {
		n.retire()
	}
	n.stop(errStopped)
	n.logs.Interrupt()
	stopped := n.raft.Shutdown()
	err := errors.Join(n.config.Network.Close(), n.link.Close())
	n.workers.Wait()
	return errors.Join(err, stopped.Error(), n.releaseAll())
}

func (n *Node) retire() {
	ctx, cancel := context.WithTimeout(n.ctx, 2*n.config.RequestTimeout)
	defer cancel()
	n.commits.drain(ctx)
	if err := n.StepDown(ctx); err != nil {
		n.log.Warn("could not hand over the leadership", "error", err)
	}
	if n.logs.Bytes(n.snapshots.Latest().Index, n.replica.applied.Load()) > 0 {
		if err := n.takeSnapshot(ctx); err != nil && !errors.Is(err, raft.ErrNothingNewToSnapshot) {
			n.log.Warn("could not take a last snapshot", "error", err)
		}
	}
}

func (n *Node) releaseAll() (err error) {
	for i := len(n.release) - 1; i >= 0; i-- {
		err = errors.Join(err, n.release[i]())
	}
	n.release = nil
	return err
}

// pause waits for a while or for a wake-up, and reports whether ctx is still live.
func pause(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// within bounds the wait for something that takes no context. A Raft future, for
// one, can stay open for ever around a shutdown.
func within(ctx context.Context, wait func() error) error {
	result := make(chan error, 1)
	go func() { result <- wait() }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Package housekeeping takes snapshots and truncates the Raft log, by bytes.
package housekeeping

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage"
)

const (
	checkInterval = 100 * time.Millisecond
	// Files that only the snapshot holds are stale, and cause a new one: soon if they
	// are a tenth of it, and else in the end.
	staleCheckInterval = 5 * time.Second
	maxStaleAge        = 5 * time.Minute
	// pinLife is how long the state of a verification that never came is kept.
	pinLife = time.Minute
)

// Env is all that a Keeper needs.
type Env struct {
	Data      *datadir.Data
	Link      link.Link
	Followers func() []membership.Follower
	Space     *datadir.Space
	// AtLatestVersion reports whether the cluster version rules out members of earlier builds.
	AtLatestVersion func() bool
	// Write and Barrier are the node's.
	Write   func(*fsm.Command) (fsm.Reply, *fsm.Error)
	Barrier func() (storage.Instant, *fsm.Error)
	// SnapshotBytes of Raft log cause a snapshot.
	SnapshotBytes int64
	// CatchUpBytes of it may be kept for a member that is absent.
	CatchUpBytes int64
	Log          *slog.Logger
}

// Keeper bounds the Raft log, and the space that the snapshot alone takes.
type Keeper struct {
	env       Env
	ctx       context.Context
	snapshots atomic.Uint64
	// firstAtStart is what a member that has not been heard from is taken to need.
	firstAtStart uint64

	// These belong to Run.
	staleChecked, staleSince, fileChecked time.Time
	oldestInSnapshot                      storage.TxID
}

// New returns a keeper that works until ctx ends. Run must be called.
func New(ctx context.Context, env Env) *Keeper {
	k := &Keeper{env: env, ctx: ctx}
	k.firstAtStart, _ = env.Data.Logs.Bounds()
	k.oldestInSnapshot = k.oldestTx()
	return k
}

// Snapshots counts those that this node has taken.
func (k *Keeper) Snapshots() uint64 { return k.snapshots.Load() }

// Run takes snapshots and truncates the log as they come due.
func (k *Keeper) Run() {
	var pinChecked time.Time
	var pin uint64
	replica := k.env.Link.Replica
	advanced := replica.Advanced()
	applied := replica.Applied()
	for wait.Pace(k.ctx, checkInterval, wait.IdleInterval, advanced, nil) {
		advanced = replica.Advanced()
		if replica.Applied() > applied { // so it needs no snapshot
			applied = replica.Applied()
			k.env.Link.Transport.DiscardIncoming()
		}
		if err := k.shortenLog(); err != nil && k.ctx.Err() == nil {
			k.env.Log.Warn("could not shorten the Raft log", "error", err)
			wait.Sleep(k.ctx, staleCheckInterval, nil)
		}
		if time.Since(pinChecked) > pinLife {
			pinChecked = time.Now()
			pin = k.env.Data.Machine.ReleasePin(pin)
		}
	}
}

func (k *Keeper) shortenLog() error {
	if k.snapshotIsStale() || k.BytesSinceSnapshot() >= k.env.SnapshotBytes {
		k.staleSince = time.Time{}
		k.oldestInSnapshot = k.oldestTx()
		if err := k.ForceSnapshot(k.ctx); err != nil {
			return err
		}
	}
	if err := k.Truncate(k.trailingBytes()); err != nil {
		return err
	}
	return k.shrinkFile()
}

// BytesSinceSnapshot returns the size of the applied entries that the snapshot lacks.
func (k *Keeper) BytesSinceSnapshot() int64 {
	return k.env.Data.Logs.Bytes(k.env.Data.Snapshots.Latest().Index, k.env.Link.Replica.Applied())
}

func (k *Keeper) snapshotIsStale() bool {
	if time.Since(k.staleChecked) <= staleCheckInterval {
		return false
	}
	k.staleChecked = time.Now()
	stale, total := k.env.Data.StaleBytes()
	if stale == 0 || k.staleSince.IsZero() {
		k.staleSince = k.staleChecked
	}
	if k.env.Space.Short() { // history that was discarded takes a flush and a snapshot to leave the disk
		return stale > 0 || k.oldestTx() > k.oldestInSnapshot
	}
	return stale > 0 && (stale >= total/10 || time.Since(k.staleSince) > maxStaleAge)
}

func (k *Keeper) oldestTx() storage.TxID {
	view, err := k.env.Data.Store.View()
	if err != nil {
		return 0
	}
	defer view.Close()
	return view.OldestTx()
}

// TakeSnapshot has Raft take a snapshot.
func (k *Keeper) TakeSnapshot(ctx context.Context) error {
	return wait.Within(ctx, func() error {
		k.env.Link.Transport.Snapshotting.Lock()
		defer k.env.Link.Transport.Snapshotting.Unlock()
		err := wait.Within(k.ctx, k.env.Link.Raft.Snapshot().Error)
		if err == nil {
			k.snapshots.Add(1)
		}
		return err
	})
}

// ForceSnapshot also works when Raft refuses: if nothing was applied since the start,
// or a configuration is committed and not yet applied.
func (k *Keeper) ForceSnapshot(ctx context.Context) error {
	err := k.TakeSnapshot(ctx)
	if err == nil || ctx.Err() != nil {
		return err
	}
	if errors.Is(err, raft.ErrNothingNewToSnapshot) {
		if _, refusal := k.env.Write(&fsm.Command{Op: fsm.OpTick}); refusal != nil {
			return refusal
		}
	}
	if _, refusal := k.env.Barrier(); refusal != nil {
		return refusal
	}
	return k.TakeSnapshot(ctx)
}

// Purge replaces the snapshot, truncates the log as far as is safe, and rewrites the
// log's file, so that nothing from before is left in either.
func (k *Keeper) Purge(ctx context.Context) error {
	if err := k.ForceSnapshot(ctx); err != nil {
		return err
	}
	k.env.Link.Transport.DiscardIncoming()
	var served []membership.Follower // only a leader has any, and nothing stays for those out of reach
	for _, f := range k.env.Followers() {
		if f.Reachable && k.env.Link.Raft.IsLeader() {
			k.env.Link.Transport.AwaitMatch(ctx, f.ID, k.env.Data.Snapshots.Latest().Index)
			served = append(served, f)
		}
	}
	if err := k.truncateFor(served, 0); err != nil {
		return err
	}
	return k.env.Data.Logs.Rewrite()
}

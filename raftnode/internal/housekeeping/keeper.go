// Package housekeeping takes snapshots and truncates the Raft log, by bytes.
package housekeeping

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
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
	// mixedTrailingFactor times SnapshotBytes of log stay while some member may be old.
	mixedTrailingFactor = 8
)

// Env is all that a Keeper needs.
type Env struct {
	Data *datadir.Data
	Link link.Link
	// Followers returns the ids of the other members that are in reach, and can catch up.
	Followers    func() []string
	ShortOfSpace func() bool
	// AtLatestVersion reports whether the cluster version rules out members of earlier builds.
	AtLatestVersion func() bool
	// Write and Barrier are the node's.
	Write   func(*fsm.Command) (fsm.Reply, *fsm.Error)
	Barrier func() (storage.Instant, *fsm.Error)
	// SnapshotBytes of Raft log cause a snapshot.
	SnapshotBytes int64
	Log           *slog.Logger
}

// Keeper bounds the Raft log, and the space that the snapshot alone takes.
type Keeper struct {
	env       Env
	ctx       context.Context
	snapshots atomic.Uint64

	// These belong to Run.
	staleChecked, staleSince time.Time
}

// New returns a keeper that works until ctx ends. Run must be called.
func New(ctx context.Context, env Env) *Keeper { return &Keeper{env: env, ctx: ctx} }

// Snapshots counts those that this node has taken.
func (k *Keeper) Snapshots() uint64 { return k.snapshots.Load() }

// Run takes snapshots and truncates the log as they come due.
func (k *Keeper) Run() {
	var pinChecked time.Time
	var pin uint64
	advanced := k.env.Link.Replica.Advanced()
	for wait.Pace(k.ctx, checkInterval, wait.IdleInterval, advanced, nil) {
		advanced = k.env.Link.Replica.Advanced()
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
		if err := k.ForceSnapshot(k.ctx); err != nil {
			return err
		}
	}
	return k.Truncate(k.trailingBytes())
}

// trailingBytes returns how much log to keep behind the snapshot. A member of an earlier
// build cannot read this node's snapshots, so after an outage only the log can catch it
// up. Followers keep as much, since any of them may lead by then.
func (k *Keeper) trailingBytes() int64 {
	if k.env.AtLatestVersion() || k.env.ShortOfSpace() {
		return k.env.SnapshotBytes / 4
	}
	return mixedTrailingFactor * k.env.SnapshotBytes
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
	stale, total := k.staleBytes()
	if stale == 0 || k.staleSince.IsZero() {
		k.staleSince = k.staleChecked
	}
	return stale > 0 && (stale >= total/10 || k.env.ShortOfSpace() || time.Since(k.staleSince) > maxStaleAge)
}

func (k *Keeper) staleBytes() (stale, total int64) {
	latest, err := k.env.Data.Snapshots.Read()
	if err != nil {
		return 0, 0
	}
	defer latest.Close()
	return k.env.Data.Store.Unshared(latest.Image)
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

// Truncate drops the log behind the snapshot, but for some trailing bytes, and for
// what followers in reach still need. Without that, a snapshot that takes long to
// send would only ever be followed by another.
func (k *Keeper) Truncate(trailingBytes int64) error {
	logs := k.env.Data.Logs
	through := logs.Trailing(k.env.Data.Snapshots.Latest().Index, trailingBytes)
	if k.env.Link.Raft.IsLeader() {
		held := through
		for _, id := range k.env.Followers() {
			// Raft looks up the term of the entry that it goes on from, so that one stays.
			held = min(held, max(k.env.Link.Transport.Progress(id).Needs, 1)-1)
		}
		maxHeldBytes := 16*k.env.SnapshotBytes + 64<<20
		through = max(held, min(through, logs.Trailing(math.MaxUint64, maxHeldBytes)))
	}
	return logs.Truncate(through)
}

// Purge replaces the snapshot, truncates the log as far as is safe, and rewrites the
// log's file, so that nothing from before is left in either.
func (k *Keeper) Purge(ctx context.Context) error {
	if err := k.ForceSnapshot(ctx); err != nil {
		return err
	}
	for _, id := range k.env.Followers() {
		k.env.Link.Transport.AwaitMatch(ctx, id, k.env.Data.Snapshots.Latest().Index)
	}
	if err := k.Truncate(0); err != nil {
		return err
	}
	return k.env.Data.Logs.Rewrite()
}

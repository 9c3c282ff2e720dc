package raftnode

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
)

const (
	houseInterval = 100 * time.Millisecond
	// Files that only the snapshot holds cause a new one: soon if they are a tenth
	// of it, and else in the end.
	staleCheckInterval = 5 * time.Second
	maxStaleAge        = 5 * time.Minute
	// pinLife is how long the state of a verification that never came is kept.
	pinLife = time.Minute
)

// keepHouse bounds the Raft log, and the space that the snapshot alone takes.
func (n *Node) keepHouse() {
	var checked, staleSince, pinChecked time.Time
	var pin uint64
	for pause(n.ctx, houseInterval, nil) {
		due := n.logs.Bytes(n.snapshots.Latest().Index, n.replica.applied.Load()) >= n.config.SnapshotBytes
		if time.Since(checked) > staleCheckInterval {
			checked = time.Now()
			stale, total := n.staleBytes()
			if stale == 0 || staleSince.IsZero() {
				staleSince = checked
			}
			due = due || stale > 0 && (stale >= total/10 || n.disk.short.Load() || time.Since(staleSince) > maxStaleAge)
		}
		var err error
		if due {
			staleSince = time.Time{}
			err = n.snapshotAnyway(n.ctx)
		}
		if err == nil {
			err = n.truncate(n.config.SnapshotBytes / 4)
		}
		if err != nil && n.ctx.Err() == nil {
			n.log.Warn("could not shorten the Raft log", "error", err)
			pause(n.ctx, staleCheckInterval, nil)
		}
		if time.Since(pinChecked) > pinLife {
			pinChecked = time.Now()
			pin = n.Machine().ReleasePin(pin)
		}
	}
}

func (n *Node) staleBytes() (stale, total int64) {
	latest, err := n.snapshots.Read()
	if err != nil {
		return 0, 0
	}
	defer latest.Close()
	return n.store.Unshared(latest.Image)
}

func (n *Node) takeSnapshot(ctx context.Context) error {
	return within(ctx, func() error {
		n.snapshotting.Lock()
		defer n.snapshotting.Unlock()
		err := within(n.ctx, n.raft.Snapshot().Error)
		if err == nil {
			n.metrics.snapshots.Add(1)
		}
		return err
	})
}

// snapshotAnyway also works when nothing was applied since the start, as Raft
// requires, or a configuration is committed and not yet applied.
func (n *Node) snapshotAnyway(ctx context.Context) error {
	if err := n.takeSnapshot(ctx); err == nil || ctx.Err() != nil {
		return err
	} else if errors.Is(err, raft.ErrNothingNewToSnapshot) {
		if _, refusal := n.Write(&fsm.Command{Op: fsm.OpTick}); refusal != nil {
			return refusal
		}
	}
	if _, refusal := n.Barrier(); refusal != nil {
		return refusal
	}
	return n.takeSnapshot(ctx)
}

// truncate drops the log behind the snapshot, but for some trailing bytes, and for
// what followers in reach still need. Without that, a snapshot that takes long to
// send would only ever be followed by another.
func (n *Node) truncate(trailingBytes int64) error {
	covered := n.snapshots.Latest().Index
	through := n.logs.Trailing(covered, trailingBytes)
	if n.raft.State() == raft.Leader {
		held := through
		for _, id := range n.others() {
			if n.roster.reachable(id) {
				// Raft looks up the term of the entry that it goes on from, so that one stays.
				held = min(held, max(n.link.progress(id).needs, 1)-1)
			}
		}
		maxHeldBytes := 16*n.config.SnapshotBytes + 64<<20
		through = max(held, min(through, n.logs.Trailing(math.MaxUint64, maxHeldBytes)))
	}
	return n.logs.Truncate(through)
}

// Flush writes this node's memtable to disk.
func (n *Node) Flush() error { return n.store.Flush() }

// Compact rewrites this node's files without what was deleted before the call.
func (n *Node) Compact() error {
	_, _ = n.Barrier() // without a quorum, compact what is here
	return n.store.Compact()
}

// Snapshot replaces this node's snapshot, truncates its Raft log as far as is safe,
// and rewrites the log's file, so that nothing from before is left in either.
func (n *Node) Snapshot(ctx context.Context) error {
	_, _ = n.Barrier() // as in Compact
	if err := n.snapshotAnyway(ctx); err != nil {
		return err
	}
	for _, id := range n.others() {
		if n.roster.reachable(id) {
			n.awaitMatch(ctx, id, n.snapshots.Latest().Index)
		}
	}
	if err := n.truncate(0); err != nil {
		return err
	}
	return n.logs.Rewrite()
}

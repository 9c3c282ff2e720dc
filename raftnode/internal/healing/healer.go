// Package healing finds damage in a node's files, and mends it from what the cluster has.
//
// A Scrubber runs beside the node, and writes anew what the node can make from its own memory. For
// all else the node stops, and a Healer works on its directory until it can start again. So no part
// of a running node ever has to do without its data.
package healing

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

const (
	retryInterval = 250 * time.Millisecond
	// A healer that cannot go on says why after firstWarning, and again at each warningInterval.
	firstWarning    = 3 * time.Second
	warningInterval = time.Minute
)

// Policy says whether a node may heal.
type Policy struct {
	// MaxPerDay is 0 if healing is off.
	MaxPerDay int
	Now       func() time.Time
}

// Check says why a node must leave its damage to an operator, or returns nil.
func (p Policy) Check(id datadir.Identity) error {
	if p.MaxPerDay == 0 {
		return errors.New("healing is off")
	}
	if recent := len(id.Heals.WithinDay(p.Now())); recent >= p.MaxPerDay {
		return fmt.Errorf("this node has healed %d times within a day, so its disk or its memory may be failing", recent)
	}
	return nil
}

// Mends reports whether a Healer can do anything about the cause of a node's failure.
func Mends(cause error) bool {
	return needsRoom(cause) || errors.Is(cause, codec.ErrCorrupt) && !errors.Is(cause, link.ErrApply)
}

// needsRoom reports whether a node is sound, but has to replace its data with a newer copy.
func needsRoom(cause error) bool {
	_, noRoom := errors.AsType[link.NoRoom](cause)
	return noRoom || errors.Is(cause, snapstore.ErrDropped)
}

// Healer mends the locked directory of a node that has stopped.
type Healer struct {
	Dir       datadir.Dir
	Members   *membership.Members
	Discovery *membership.Discovery
	// Dial opens a stream of some kind to a member.
	Dial func(ctx context.Context, id, kind string) (net.Conn, error)
	Policy
	MinFreeBytes   int64
	RequestTimeout time.Duration
	Build          string
	Log            *slog.Logger

	activity atomic.Pointer[string]
}

// Report answers a poll.
func (h *Healer) Report() membership.Report {
	id := h.Members.Identity()
	r := membership.Report{Self: id.Self, Cluster: id.Cluster, Ancestors: id.Ancestors, MaxVersion: fsm.LatestVersion()}
	r.ClockMicros = h.Now().UnixMicro()
	r.Build = h.Build
	r.FreeBytes, _ = h.Dir.FS.FreeBytes(h.Dir.Root) // or else it is not known
	r.DiskStuck = true                              // so that no build counts on it
	r.Integrity = membership.Integrity{Healing: "checking its files", Heals: id.Heals.Total, SetAside: h.Dir.Asides()}
	if activity := h.activity.Load(); activity != nil {
		r.Healing = *activity
	}
	return r
}

func (h *Healer) announce(activity string) { h.activity.Store(&activity) }

// Run returns nil once the node can start again. It waits for the other members for as long as
// ctx lasts, and destroys nothing that they might lack.
func (h *Healer) Run(ctx context.Context, cause error) error {
	id := h.Members.Identity()
	if !needsRoom(cause) {
		if len(id.Others) == 0 || id.Cluster == "" {
			return errors.New("this node has its cluster's only copy, and so heals nothing by itself")
		}
		if err := h.Check(id); err != nil {
			return err
		}
		h.Log.Error("this node is damaged, and stops serving until it has healed", "damage", cause)
	}
	if _, logFailed := errors.AsType[logstore.Failure](cause); logFailed || id.State == datadir.Leaving {
		return h.rejoin(ctx)
	}
	logs, err := h.Dir.OpenIdleLog(id.Self.ID)
	if errors.Is(err, codec.ErrCorrupt) && !needsRoom(cause) {
		return h.rejoin(ctx)
	}
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, logs.Interrupt)() // a write waits for as long as the disk is full
	err = errors.Join(h.mendData(ctx, logs, cause), logs.Close())
	if errors.Is(err, errOldLeader) {
		return h.rejoin(ctx)
	}
	return err
}

// mendData sees to the snapshot and the store, for a node whose log is sound.
func (h *Healer) mendData(ctx context.Context, logs *logstore.Store, cause error) error {
	f := &fetcher{Healer: h, logs: logs}
	if noRoom, ok := errors.AsType[link.NoRoom](cause); ok {
		return f.makeRoom(ctx, noRoom.Index)
	}
	damage := h.verifySnapshot(logs)
	switch {
	case errors.Is(damage, snapstore.ErrDropped):
		return f.replaceSnapshot(ctx)
	case errors.Is(damage, codec.ErrCorrupt):
		f.keepOld = true
		if err := f.replaceSnapshot(ctx); err != nil {
			return err
		}
		return h.done(ctx, "fetched a snapshot in place of its own")
	case damage != nil:
		return damage
	}
	return h.done(ctx, "its snapshot is sound, and the store is built anew from that")
}

func (h *Healer) verifySnapshot(logs *logstore.Store) error {
	snapshots, err := snapstore.Open(h.Dir.FS, h.Dir.Path(datadir.SnapshotsName))
	if err != nil {
		return err
	}
	if err := snapshots.Verify(); err != nil {
		return err
	}
	return h.Dir.CheckContinuity(h.Members.Identity(), logs, snapshots.Latest().Index)
}

func (h *Healer) done(ctx context.Context, how string) error {
	if err := h.persist(ctx, func() error { return h.Members.CountHeal(h.Now()) }); err != nil {
		return err
	}
	h.Log.Warn("healed", "how", how, "set_aside", h.Dir.Asides())
	return nil
}

// final marks an error that no further attempt can get past.
type final struct{ error }

// persist repeats an attempt until it succeeds, and tells operators what it is waiting for.
func (h *Healer) persist(ctx context.Context, attempt func() error) error {
	nextWarning := time.Now().Add(firstWarning)
	for {
		err := attempt()
		if err == nil {
			return nil
		}
		if end, ok := errors.AsType[final](err); ok {
			return end.error
		}
		if vfs.IsFull(err) {
			h.Dir.DropBallast()
		}
		h.announce("waiting: " + err.Error())
		if time.Now().After(nextWarning) {
			nextWarning = time.Now().Add(warningInterval)
			h.Log.Error("cannot heal yet, and keeps trying. Bring back the members that are down. If most voters are damaged or "+
				"lost for good, stop all, run 'tidelog recover' on a sound one, and 'tidelog rebuild' on the others. "+
				"If none is sound, restore a backup", "reason", err)
		}
		if !wait.Sleep(ctx, retryInterval, nil) {
			return context.Cause(ctx)
		}
	}
}

// canvass returns what the other members say, or an error if this node was removed without asking for it.
func (h *Healer) canvass(ctx context.Context) ([]membership.Report, error) {
	reports := h.Discovery.Canvass(ctx, h.Members)
	id := h.Members.Identity()
	for _, r := range reports {
		if id.State != datadir.Leaving && id.MemberFrom() != 0 && r.Excludes(id.Self.ID, id.MemberFrom()) {
			err := h.Members.Save(func(id *datadir.Identity) { id.State = datadir.Removed })
			return nil, final{errors.Join(membership.ErrRemoved, err)}
		}
	}
	return reports, nil
}

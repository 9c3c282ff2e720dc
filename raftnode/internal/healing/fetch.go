package healing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/transfer"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// errOldLeader means that no snapshot can be fetched, though the cluster has a quorum.
var errOldLeader = errors.New("the leader's build cannot be asked for a snapshot")

// fetcher replaces a node's snapshot with another member's. The node keeps its id, its log and its
// vote, and so every promise that it has made.
type fetcher struct {
	*Healer
	logs *logstore.Store
	// keepOld sets the old snapshot aside, if there is room for it.
	keepOld  bool
	dropped  bool
	received atomic.Int64
}

// makeRoom fetches the snapshot that a sound node had no room for. As long as the node has dropped
// nothing, it is of more use running than waiting.
func (f *fetcher) makeRoom(ctx context.Context, index uint64) error {
	f.Log.Warn("the disk has no room for two copies, so this node stops serving until it has replaced its own")
	err := f.fetchFromAny(ctx, index)
	switch {
	case err == nil:
		return nil
	case f.dropped:
		return f.replaceSnapshot(ctx)
	}
	f.Log.Warn("could not fetch a snapshot", "error", err)
	return nil
}

func (f *fetcher) replaceSnapshot(ctx context.Context) error {
	return f.persist(ctx, func() error { return f.fetchFromAny(ctx, 0) })
}

// fetchFromAny asks the leader, whose log goes on from its snapshot. Without one, any sound member
// will do: a snapshot has only what is committed.
func (f *fetcher) fetchFromAny(ctx context.Context, atLeast uint64) error {
	reports, err := f.canvass(ctx)
	if err != nil {
		return err
	}
	sources := slices.DeleteFunc(slices.Clone(reports), func(r membership.Report) bool {
		return r.MaxVersion < fsm.LatestVersion() || r.Healing != ""
	})
	leads := func(r membership.Report) bool { return r.Leads() }
	if i := slices.IndexFunc(sources, leads); i >= 0 {
		// Another member's files differ, so turning to one would lose what has arrived.
		if err := f.fetch(ctx, sources[i].Self, atLeast); err == nil || sources[i].Damage == "" {
			return err
		}
	}
	sources = slices.DeleteFunc(sources, func(r membership.Report) bool { return r.Damage != "" })
	if i := slices.IndexFunc(reports, leads); i >= 0 && reports[i].MaxVersion < fsm.LatestVersion() {
		return final{errOldLeader}
	}
	slices.SortFunc(sources, func(a, b membership.Report) int { return cmp.Compare(b.Applied, a.Applied) })
	err = errors.New("it needs a snapshot, and no sound member answers")
	for _, source := range sources {
		if err = f.fetch(ctx, source.Self, atLeast); err == nil {
			break
		}
	}
	return err
}

// demand returns what a snapshot must have for the node to lose no entry that it has acknowledged.
func (f *fetcher) demand(old snapstore.Remains, atLeast uint64) transfer.Demand {
	if first, last := f.logs.Bounds(); last != 0 && last >= max(old.Index, f.Members.Identity().JoinedAt) {
		return transfer.Demand{AtLeast: max(atLeast, first-1, 1)}
	}
	return transfer.Demand{AtLeast: max(atLeast, old.Index, f.Members.Identity().JoinedAt), Current: old.Index == 0}
}

func (f *fetcher) fetch(ctx context.Context, from datadir.MemberInfo, atLeast uint64) error {
	f.announce("fetching a snapshot from " + from.Name)
	snapshots, old, err := snapstore.Salvage(f.Dir.FS, f.Dir.Path(datadir.SnapshotsName))
	if err != nil {
		return err
	}
	conn, err := f.Dial(ctx, from.ID, link.FetchStream)
	if err != nil {
		return fmt.Errorf("it needs a snapshot, and cannot reach %s: %w", from.Name, err)
	}
	conn = link.ForSnapshots(conn)
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	demand := f.demand(old, atLeast)
	if err := demand.Send(conn); err != nil {
		return err
	}
	r, err := transfer.Receive(conn, f.Dir.FS, snapshots.IncomingDir())
	if err == nil && r.Meta.Index < demand.AtLeast {
		err = errors.New("its snapshot is too old")
	}
	if err == nil {
		err = f.take(r, snapshots, old)
	}
	if err != nil {
		return fmt.Errorf("it needs a snapshot, and got none from %s: %w", from.Name, err)
	}
	r.Finish(transfer.Outcome{Term: r.Term, Index: r.Meta.Index})
	f.Log.Info("fetched a snapshot", "from", from.Name, "index", r.Meta.Index, "received_bytes", f.received.Load())
	return nil
}

func (f *fetcher) take(r *transfer.Receiver, snapshots *snapstore.Store, old snapstore.Remains) error {
	missing, linked, err := r.Gather(old.Dirs...)
	if err != nil {
		return err
	}
	if err := f.ensureRoom(old, missing, linked, r.Leads); err != nil {
		return err
	}
	if err := r.Download(&f.received); err != nil {
		return err
	}
	// A node takes its snapshot to match any leader's log. That holds only for leaders from the term
	// in which it was committed, so the node must refuse earlier ones before it has the snapshot.
	if err := f.logs.RaiseTerm(r.Term); err != nil {
		return final{err}
	}
	sink := snapshots.NewSink(r.Meta.Index, r.Meta.Term, r.Meta.Configuration, r.Meta.ConfigurationIndex)
	if err := sink.Fill(r.Link); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	if err := sink.Close(); err != nil {
		return err
	}
	if err := f.dispose(old); err != nil {
		return err
	}
	return vfs.RemoveDir(f.Dir.FS, snapshots.IncomingDir())
}

// ensureRoom drops the old data only for a leader's snapshot. A quorum has then committed all that
// it holds, and goes on without this node.
func (f *fetcher) ensureRoom(old snapstore.Remains, missing, linked int64, fromLeader bool) error {
	if err := vfs.RemoveDir(f.Dir.FS, f.Dir.Path(datadir.StoreName)); err != nil { // as any start would
		return err
	}
	free, err := f.Dir.FS.FreeBytes(f.Dir.Root)
	if err != nil {
		return err
	}
	room := transfer.Room{Free: free, MinFree: f.MinFreeBytes}
	if fromLeader || old.Dropped() {
		room.Old = max(f.Dir.Bytes(old.Dirs...)-f.Dir.AlsoSetAside(old.Dirs...)-linked, 0)
	}
	drop, err := room.MustDrop(missing)
	if !drop {
		return err
	}
	f.Log.Warn("dropping the old data, to make room for the leader's", "bytes", room.Old)
	f.dropped = true
	return old.Drop()
}

func (f *fetcher) dispose(old snapstore.Remains) error {
	if !f.keepOld || old.Dropped() {
		return old.Remove()
	}
	aside, err := f.Dir.NewAside()
	if err != nil {
		return err
	}
	snapshots := filepath.Join(aside, datadir.SnapshotsName)
	if err := vfs.MkdirAll(f.Dir.FS, snapshots); err != nil {
		return err
	}
	return f.Dir.Move(old.Dirs, snapshots)
}

package healing

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/transfer"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// rejoin makes the node a new one. With its log damaged it may have forgotten a vote or an entry,
// so its id must never count again. A removal that commits also proves that a quorum of the
// others has every committed entry, and only then is anything moved.
func (h *Healer) rejoin(ctx context.Context) error {
	var leader membership.Report
	err := h.persist(ctx, func() (err error) {
		leader, err = h.leave(ctx)
		return err
	})
	if err != nil {
		return err
	}
	h.announce("setting its data aside")
	if err := h.persist(ctx, func() error { return h.dropIfNoRoom(leader.DiskBytes) }); err != nil {
		return err
	}
	var aside string
	err = h.persist(ctx, func() (err error) {
		if aside == "" {
			aside, err = h.Dir.NewAside()
		}
		if err == nil {
			err = h.Dir.MoveData(aside)
		}
		return err
	})
	if err != nil {
		return err
	}
	old := h.Members.Identity()
	next := old.Successor()
	next.Heals = old.Heals.With(h.Now())
	if err := h.persist(ctx, func() error { return h.Dir.WriteIdentity(next) }); err != nil {
		return err
	}
	h.Log.Warn("healed", "how", "left the cluster, and joins it anew", "set_aside", aside)
	return nil
}

// leave returns the leader's report, once this node is no member.
func (h *Healer) leave(ctx context.Context) (leader membership.Report, err error) {
	reports, err := h.canvass(ctx)
	if err != nil {
		return leader, err
	}
	i := slices.IndexFunc(reports, func(r membership.Report) bool { return r.Leads() })
	if i < 0 {
		return leader, errors.New("its Raft log is damaged, and the others have no leader that could replace it")
	}
	leader = reports[i]
	id := h.Members.Identity()
	if id.State != datadir.Leaving {
		if err := h.Members.Save(func(id *datadir.Identity) { id.State = datadir.Leaving }); err != nil {
			return leader, err
		}
	}
	if leader.Excludes(id.Self.ID, id.MemberFrom()) {
		return leader, nil
	}
	h.announce("leaving the cluster, to join it anew")
	ctx, cancel := context.WithTimeout(ctx, 2*h.RequestTimeout)
	defer cancel()
	removal := membership.Change{Action: membership.Remove, Member: id.Self.ID, Returns: true}
	if _, err := rpc.CallJSON[uint64](ctx, h.Discovery.Call, leader.Self, rpc.Change, removal); err != nil {
		return leader, fmt.Errorf("its Raft log is damaged, and %s cannot replace it yet: %w", leader.Self.Name, err)
	}
	return leader, nil
}

// dropIfNoRoom drops the snapshot and the store, if a new copy of some size fits only in their place.
func (h *Healer) dropIfNoRoom(copyBytes int64) error {
	_, old, err := snapstore.Salvage(h.Dir.FS, h.Dir.Path(datadir.SnapshotsName))
	if err != nil {
		return err
	}
	free, err := h.Dir.FS.FreeBytes(h.Dir.Root)
	if err != nil {
		return err
	}
	room := transfer.Room{Free: free, MinFree: h.MinFreeBytes, Old: h.Dir.Bytes(old.Dirs...)}
	if drop, err := room.MustDrop(copyBytes); !drop && err == nil {
		return nil
	}
	h.Log.Warn("the disk has no room for two copies, so only the Raft log is set aside")
	return errors.Join(vfs.RemoveDir(h.Dir.FS, h.Dir.Path(datadir.StoreName)), old.Drop())
}

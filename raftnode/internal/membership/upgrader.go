package membership

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/commit"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
)

// Upgrader raises the cluster version as far as every member supports, and says who
// holds it back. Non-voters count, since they apply the log too.
type Upgrader struct {
	Members *Members
	Changer *Changer
	Raft    *link.Raft
	Machine *fsm.Machine
	// Propose commits an entry, on the leader.
	Propose func(context.Context, [][]byte) (commit.Result, *fsm.Error)

	RequestTimeout time.Duration
	Log            *slog.Logger
}

// supportedBy returns the highest version that a member has said it supports, or 0.
func (u *Upgrader) supportedBy(id string) fsm.Version {
	if id == u.Members.ID() {
		return fsm.LatestVersion()
	}
	peer, _ := u.Members.Peer(id)
	return peer.MaxVersion
}

// supported returns the highest version that all members support.
func (u *Upgrader) supported() fsm.Version {
	version := fsm.LatestVersion()
	for _, id := range u.Raft.Servers().IDs() {
		version = min(version, u.supportedBy(id))
	}
	return version
}

// AtLatest reports whether this replica is at the highest version that the build supports.
func (u *Upgrader) AtLatest() bool { return u.Machine.Version() == fsm.LatestVersion() }

// Raise proposes a higher version if one is due, and reports whether it has. It is
// for the leader, and may be its first entry: that commits the configuration which
// was checked here.
func (u *Upgrader) Raise(ctx context.Context) (proposed bool) {
	current := u.Machine.Version()
	if u.AtLatest() || u.supported() <= current {
		return false
	}
	return u.Changer.withMembersFixed(func() fsm.Version {
		version := u.supported()
		if version <= current {
			return 0
		}
		ctx, cancel := context.WithTimeout(ctx, u.RequestTimeout)
		defer cancel()
		raise := fsm.Command{Op: fsm.OpRaiseVersion, N: uint64(version)}
		if _, refusal := u.Propose(ctx, [][]byte{raise.Append(nil)}); refusal == nil {
			u.Log.Info("raised the cluster version", "version", version)
		}
		return version
	})
}

// Check returns nil if this replica is at a version. Otherwise its refusal is Upgrade,
// with the members that hold the cluster back, or TryAgain if none does.
func (u *Upgrader) Check(version fsm.Version) *fsm.Error {
	current := u.Machine.Version()
	if current >= version {
		return nil
	}
	var reasons []string
	for _, id := range u.Raft.Servers().IDs() {
		switch supported := u.supportedBy(id); {
		case supported == 0:
			reasons = append(reasons, u.Members.Name(id)+" has not been heard from")
		case supported < version:
			reasons = append(reasons, fmt.Sprintf("%s supports only %d", u.Members.Name(id), supported))
		}
	}
	if len(reasons) == 0 {
		return fsm.Refuse(fsm.TryAgain, "the cluster is about to move to version %d", version)
	}
	slices.Sort(reasons)
	return fsm.Refuse(fsm.Upgrade, "that needs cluster version %d, and the cluster is at %d: %s", version, current, strings.Join(reasons, ", "))
}

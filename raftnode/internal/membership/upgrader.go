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

// supported returns the highest version that all members support.
func (u *Upgrader) supported() fsm.Version {
	version := fsm.LatestVersion()
	for _, supported := range u.Members.maxVersions(u.Raft.Servers().IDs()) {
		version = min(version, supported)
	}
	return version
}

// AtLatest reports whether this replica is at the highest version that the build supports.
func (u *Upgrader) AtLatest() bool { return u.Machine.Version() == fsm.LatestVersion() }

// Raise proposes a higher version if one is due, and reports whether it has tried to.
// It is for the leader, and may be its first entry: that commits the configuration
// which was checked here.
func (u *Upgrader) Raise(ctx context.Context) (tried bool) {
	current := u.Machine.Version()
	if u.AtLatest() || u.supported() <= current || !u.Changer.tryLockMembers() {
		return false
	}
	defer u.Changer.busy.Unlock()
	version := u.supported()
	if version <= current {
		return false
	}
	u.Changer.proposedVersion = max(u.Changer.proposedVersion, version)
	ctx, cancel := context.WithTimeout(ctx, u.RequestTimeout)
	defer cancel()
	raise := fsm.Command{Op: fsm.OpRaiseVersion, N: uint64(version)}
	if _, refusal := u.Propose(ctx, [][]byte{raise.Append(nil)}); refusal == nil {
		u.Log.Info("raised the cluster version", "version", version)
	}
	return true
}

// Check returns nil if this replica is at a version. Otherwise its refusal is Upgrade,
// with the members that hold the cluster back, or TryAgain if none does.
func (u *Upgrader) Check(version fsm.Version) *fsm.Error {
	current := u.Machine.Version()
	if current >= version {
		return nil
	}
	reasons := u.holdingBack(version, u.Members.maxVersions(u.Raft.Servers().IDs()))
	if len(reasons) == 0 {
		// The leader decides, and may not have heard from a member that this node has.
		leader, _ := u.Members.Peer(u.Raft.Leader())
		reasons = u.holdingBack(version, leader.Report.MaxVersions)
	}
	if len(reasons) == 0 {
		return fsm.Refuse(fsm.TryAgain, "the cluster is about to move to version %d", version)
	}
	return fsm.Refuse(fsm.Upgrade, "that needs cluster version %d, and the cluster is at %d: %s", version, current, strings.Join(reasons, ", "))
}

// holdingBack describes the members that are not known to support a version.
func (u *Upgrader) holdingBack(version fsm.Version, maxVersions map[string]fsm.Version) (reasons []string) {
	for id, supported := range maxVersions {
		switch {
		case supported == 0:
			reasons = append(reasons, u.Members.Name(id)+" has not been heard from")
		case supported < version:
			reasons = append(reasons, fmt.Sprintf("%s supports only %d", u.Members.Name(id), supported))
		}
	}
	slices.Sort(reasons)
	return reasons
}

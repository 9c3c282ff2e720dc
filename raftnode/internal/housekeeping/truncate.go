package housekeeping

import (
	"math"
	"time"

	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
)

const (
	// mixedTrailingFactor times SnapshotBytes of log stay while some member may be old.
	mixedTrailingFactor = 8
	// The log's file is rewritten once it has room for so many times SnapshotBytes more than
	// it holds, or for a part of the free space. It grows by up to fileStepBytes at a time.
	wasteFactor   = 16
	wasteFreePart = 4
	fileStepBytes = 32 << 20
)

// trailingBytes returns how much log to keep behind the snapshot. A member of an earlier
// build cannot read this node's snapshots, so after an outage only the log can catch it up.
func (k *Keeper) trailingBytes() int64 {
	if k.env.AtLatestVersion() || k.env.Space.Short() {
		return k.env.SnapshotBytes / 4
	}
	return mixedTrailingFactor * k.env.SnapshotBytes
}

// Truncate drops the log behind the snapshot, but for some trailing bytes, and for what other
// members still need. Followers keep as much as the leader, since any of them may lead by the
// time that an absent member returns.
func (k *Keeper) Truncate(trailingBytes int64) error {
	return k.truncateFor(k.env.Followers(), trailingBytes)
}

func (k *Keeper) truncateFor(followers []membership.Follower, trailingBytes int64) error {
	logs := k.env.Data.Logs
	first, _ := logs.Bounds()
	through := logs.Trailing(k.env.Data.Snapshots.Latest().Index, trailingBytes)
	for _, f := range followers {
		progress := k.env.Link.Transport.Progress(f.ID)
		needs := max(progress.Needs, f.Stored)
		if needs == 0 && !f.Heard {
			needs = k.firstAtStart
		}
		// A part of what it needs would be of no use.
		if needs <= through && needs+1 >= first && logs.Bytes(needs, math.MaxUint64) <= k.maxHeldBytes(f.Present || progress.InTransfer()) {
			through = max(needs, 1) - 1 // Raft looks up the term of the entry that it goes on from
		}
	}
	return logs.Truncate(through)
}

// maxHeldBytes returns the most log to keep for a member.
func (k *Keeper) maxHeldBytes(present bool) int64 {
	// Half of what the disk can spare, and an entry may take twice its size in the file.
	space := k.env.Space
	room := (space.Free() + k.env.Data.Logs.FileBytes() - 2*space.MinFree()) / 4
	if present { // or a snapshot that takes long to send would only ever be followed by another
		return max(room, k.env.SnapshotBytes)
	}
	// Past the size of a snapshot, that is the cheaper to send.
	return min(room, k.env.CatchUpBytes, max(k.env.Data.Snapshots.Latest().Size, k.env.SnapshotBytes))
}

// shrinkFile gives back the space of a long log, once that is short again. Appends wait for the copy.
func (k *Keeper) shrinkFile() error {
	if time.Since(k.fileChecked) < staleCheckInterval {
		return nil
	}
	k.fileChecked = time.Now()
	logs := k.env.Data.Logs
	held := logs.Bytes(0, math.MaxUint64)
	waste := logs.FileBytes() - 2*held - fileStepBytes
	if held > 2*k.env.SnapshotBytes || waste <= min(wasteFactor*k.env.SnapshotBytes, k.env.Space.Free()/wasteFreePart) {
		return nil
	}
	return logs.Rewrite()
}

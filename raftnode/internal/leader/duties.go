package leader

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage"
)

const (
	// dutyInterval is how late a leader may notice that something is due.
	dutyInterval = 20 * time.Millisecond
	// HistoryInterval is how often a leader looks for history to discard.
	HistoryInterval = wait.IdleInterval
	// warningInterval is how often a condition that lasts is logged.
	warningInterval = 10 * time.Minute
)

// Duties proposes what no client asks for: a new leader's first entry, a higher
// cluster version, ticks of the clock, and trims of the history.
// It writes nothing unless something is due.
type Duties struct {
	Proposer *Proposer
	Machine  *fsm.Machine
	Replica  *link.Replica
	// RaiseVersion proposes a higher cluster version if one is due, and reports whether it has.
	RaiseVersion func(context.Context) bool
	// HistoryRoom returns the least that any voter's disk can spare for the history, and that
	// voter's name. It is 0 while all have plenty.
	HistoryRoom func() (bytes int64, name string)
	// ClockHeld reports whether this node's clock has jumped, and is not being followed.
	ClockHeld func() bool
	// Name returns what a member is called.
	Name           func(id string) string
	RequestTimeout time.Duration
	Log            *slog.Logger

	ticks, squeezes                           atomic.Uint64
	historyChecked, squeezeWarned, jumpWarned time.Time
}

// Squeezes counts the trims of the history that were proposed for lack of disk space.
func (d *Duties) Squeezes() uint64 { return d.squeezes.Load() }

// Ticks counts the entries that were proposed only to move the clock.
func (d *Duties) Ticks() uint64 { return d.ticks.Load() }

// Run does the duties whenever this node leads, until ctx ends.
func (d *Duties) Run(ctx context.Context) {
	raft := d.Proposer.Raft
	var lastLeader string
	for ctx.Err() == nil {
		leaderChanged := raft.LeaderChanged()
		leader := raft.Leader()
		if leader != lastLeader && leader != "" {
			d.Log.Info("new leader", "name", d.Name(leader), "term", raft.CurrentTerm())
		}
		lastLeader = leader
		if !raft.IsLeader() {
			wait.Sleep(ctx, time.Hour, leaderChanged)
			continue
		}
		advanced := d.Replica.Advanced()
		d.proposeDue(ctx)
		if d.dueSoon() {
			wait.Sleep(ctx, dutyInterval, leaderChanged)
		} else {
			wait.Pace(ctx, dutyInterval, HistoryInterval, advanced, leaderChanged)
		}
	}
}

// dueSoon reports whether something may come due before the next idle turn, without any write.
func (d *Duties) dueSoon() bool {
	_, established := d.Proposer.Raft.Established()
	now, known := d.Proposer.Now()
	horizon := now + storage.Instant((HistoryInterval + 2*dutyInterval).Milliseconds())
	return !established || !known || d.Machine.Version() < fsm.LatestVersion() || d.Machine.NextDue() <= horizon
}

// proposeDue bypasses the group commit, so that expiry does not wait behind a bulk load.
func (d *Duties) proposeDue(ctx context.Context) {
	// The version goes first, so that a new cluster has it before it serves.
	if d.RaiseVersion(ctx) {
		return
	}
	command := d.due()
	if command == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, d.RequestTimeout)
	defer cancel()
	_, _ = d.Proposer.Propose(ctx, [][]byte{command.Append(nil)}) // it stays due if this fails
}

func (d *Duties) due() *fsm.Command {
	now, _ := d.Proposer.Now()
	if _, established := d.Proposer.Raft.Established(); !established || now >= d.Machine.NextDue() {
		d.ticks.Add(1)
		return &fsm.Command{Op: fsm.OpTick}
	}
	if time.Since(d.historyChecked) < HistoryInterval-dutyInterval {
		return nil
	}
	d.historyChecked = time.Now()
	if d.ClockHeld() && warningDue(&d.jumpWarned) {
		d.Log.Warn("the clock has jumped forward, and this node does not follow it; if the new time is right, restart the node")
	}
	expiry, _ := d.Machine.HistoryExpiry(now) // an error fails the store
	return d.squeezeHistory(expiry)
}

// squeezeHistory returns the trim that the disks need, or the given one if that goes as far.
func (d *Duties) squeezeHistory(expiry *fsm.Command) *fsm.Command {
	room, name := d.HistoryRoom()
	if room == 0 {
		return expiry
	}
	squeeze, _ := d.Machine.FitHistory(room) // an error fails the store
	if squeeze == nil || expiry != nil && expiry.To.Bits >= squeeze.To.Bits {
		return expiry
	}
	d.squeezes.Add(1)
	if warningDue(&d.squeezeWarned) {
		d.Log.Warn("discarding the oldest history early, since a disk is running out of space",
			"member", name, "history_bytes", room, "oldest_t", squeeze.To.Bits)
	}
	return squeeze
}

func warningDue(last *time.Time) bool {
	if time.Since(*last) < warningInterval {
		return false
	}
	*last = time.Now()
	return true
}

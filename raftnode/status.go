package raftnode

import (
	"context"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
)

// Status is this node's own view, which needs no quorum.
type Status struct {
	ID, Name, Cluster, Version string
	// State is "leader", "follower" or "candidate".
	State string
	// Leader is a name, and LeaderAddr its client address. They may be empty.
	Leader, LeaderAddr string
	// MemberAddrs are the members' client addresses.
	MemberAddrs []string
	// ClusterVersion is as far as this node has applied the log.
	ClusterVersion fsm.Version
	// Quorum says whether this node could now answer a read through a quorum.
	Quorum bool

	Term, CommitIndex, AppliedIndex uint64
	FirstLogIndex, SnapshotIndex    uint64
	LogBytes, FreeBytes             int64
	LastTx                          storage.TxID
	Clock                           storage.Instant
	SnapshotsTaken                  uint64
	SnapshotsInstalled              uint64
	BehindDropped                   uint64
	Storage                         storage.Stats
}

// Status returns this node's figures.
func (n *Node) Status() Status { return n.observer.status() }

// Member is one member, as this node sees it.
type Member struct {
	ID, Name                 string
	Addr, PeerAddr, HTTPAddr string
	// Role is "leader", "voter" or "nonvoter".
	Role      string
	Reachable bool
	// Applied is a Raft index, and Lag how far that is behind the furthest member's.
	Applied, Lag         uint64
	Version              string
	DiskBytes, FreeBytes int64
	// ClusterVersion is as of Applied, and MaxClusterVersion the highest that its build
	// supports. Both are 0 until it has been heard from.
	ClusterVersion, MaxClusterVersion fsm.Version
	// Heals counts the times that it has mended damage. Scrubbed is when it had last read all its
	// files, or zero.
	Heals    int
	Scrubbed time.Time
	// Condition says what is wrong, if anything, and Problem says it to people.
	Condition Condition
	Problem   string

	setAside *[]string // a pointer keeps a Member comparable
}

// SetAside returns the paths, on the member's machine, of the old data that it keeps.
func (m Member) SetAside() []string {
	if m.setAside == nil {
		return nil
	}
	return *m.setAside
}

// Condition is the worst thing that is known about a member.
type Condition string

// The conditions.
const (
	Healthy     Condition = "ok"
	Unreachable Condition = "unreachable"
	DiskStuck   Condition = "disk_stuck"
	DiskFull    Condition = "disk_full"
	NoLeader    Condition = "no_leader"
	ClockSkew   Condition = "clock_skew"
	// Damaged is a member that still serves, with a file that it cannot read.
	Damaged Condition = "damaged"
	// Away is a member that has stopped serving, to mend its files or to replace them with newer ones.
	Away Condition = "healing"
	// NeedsUpgrade is a member that only a snapshot can catch up, and whose build cannot read that.
	NeedsUpgrade Condition = "needs_upgrade"
)

// Members asks every member how it is, and returns them by name. It needs no quorum.
func (n *Node) Members(ctx context.Context) []Member {
	n.observer.poller.PollAll(ctx)
	return n.observer.memberList()
}

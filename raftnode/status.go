package raftnode

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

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
func (n *Node) Status() Status {
	s := Status{
		ID: n.roster.id, Name: n.roster.self.Name, Cluster: n.roster.clusterID(), Version: n.config.Version,
		State: strings.ToLower(n.raft.State().String()), Term: n.raft.CurrentTerm(),
		AppliedIndex: n.replica.applied.Load(), SnapshotIndex: n.snapshots.Latest().Index,
		LogBytes: n.logs.Bytes(0, math.MaxUint64), FreeBytes: n.disk.free.Load(), Storage: n.store.Stats(),
		SnapshotsTaken: n.metrics.snapshots.Load(), SnapshotsInstalled: n.metrics.installs.Load(),
		BehindDropped: n.metrics.behindDropped.Load(),
	}
	s.CommitIndex = max(n.raft.CommitIndex(), s.AppliedIndex)
	s.FirstLogIndex, _ = n.logs.Bounds()
	s.LastTx, s.Clock, _ = n.Machine().Position() // zero if the store has failed
	if leader, known := n.roster.card(n.leader()); known {
		s.Leader = leader.Name
		s.LeaderAddr = leader.Addr
	}
	for _, server := range n.servers() {
		if c, known := n.roster.card(string(server.ID)); known {
			s.MemberAddrs = append(s.MemberAddrs, c.Addr)
		}
	}
	return s
}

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
	// Problem says what is wrong, if anything.
	Problem string
}

// Members asks every member how it is, and returns them by name. It needs no quorum.
func (n *Node) Members(ctx context.Context) []Member {
	n.pollAll(ctx)
	return n.members()
}

func (n *Node) members() (members []Member) {
	var furthest uint64
	now, timed := n.now()
	for _, s := range n.servers() {
		id := string(s.ID)
		p, _ := n.roster.peer(id)
		clock, _ := n.clock.of(id)
		if id == n.roster.id {
			p.card, p.report, clock = n.roster.self, n.report(), n.config.Now()
		}
		m := Member{
			ID: id, Name: cmp.Or(p.Name, id), Addr: p.Addr, PeerAddr: p.PeerAddr, HTTPAddr: p.HTTPAddr, Role: "voter",
			Reachable: n.roster.reachable(id), Applied: p.report.Applied, Version: p.report.Version,
			DiskBytes: p.report.DiskBytes, FreeBytes: p.report.FreeBytes,
		}
		if id == n.leader() {
			m.Role = "leader"
		} else if s.Suffrage != raft.Voter {
			m.Role = "nonvoter"
		}
		switch off := clock.Sub(time.UnixMilli(int64(now))); {
		case p.err != nil:
			m.Problem = p.err.Error()
		case !m.Reachable:
			m.Problem = "not heard from"
		case p.report.DiskStuck && p.report.ShortOfSpace: // the log sits out a full disk
			m.Problem = "short of disk space, and cannot write its log"
		case p.report.DiskStuck:
			m.Problem = "its disk does not respond"
		case p.report.ShortOfSpace:
			m.Problem = "short of disk space"
		case p.report.Leader == "":
			m.Problem = "knows no leader"
		case timed && off.Abs() > time.Second:
			m.Problem = fmt.Sprintf("its clock is off by %v", off.Round(time.Second))
		}
		members = append(members, m)
		furthest = max(furthest, m.Applied)
	}
	for i := range members {
		members[i].Lag = furthest - members[i].Applied
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return members
}

package raftnode

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/clock"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/healing"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/storage"
)

// observer reads the other parts' state, for status and metrics. It changes nothing.
type observer struct {
	data     *datadir.Data
	link     link.Link
	members  *membership.Members
	poller   *membership.Poller
	disk     *diskMonitor
	clock    *clock.Clock
	scrubber *healing.Scrubber
	now      func() (storage.Instant, bool)

	requestTimeout time.Duration

	snapshots, behindDropped, readRounds, ticks, squeezes func() uint64
}

func (o *observer) status() Status {
	r := o.link.Raft
	self := o.members.Self()
	s := Status{
		ID: self.ID, Name: self.Name, Cluster: o.members.Cluster(), Version: o.poller.Health().Build,
		State: strings.ToLower(r.State().String()), Term: r.CurrentTerm(),
		AppliedIndex: o.link.Replica.Applied(), SnapshotIndex: o.data.Snapshots.Latest().Index,
		LogBytes: o.data.Logs.Bytes(0, math.MaxUint64), FreeBytes: o.disk.space.Free(), Storage: o.data.Store.Stats(),
		SnapshotsTaken: o.snapshots(), SnapshotsInstalled: o.link.Replica.Installs(), BehindDropped: o.behindDropped(),
		ClusterVersion: o.data.Machine.Version(), Quorum: o.poller.HasQuorum(o.requestTimeout),
	}
	s.CommitIndex = max(r.CommitIndex(), s.AppliedIndex)
	s.FirstLogIndex, _ = o.data.Logs.Bounds()
	s.LastTx, s.Clock, _ = o.data.Machine.Position() // zero if the store has failed
	if leader, known := o.members.Info(r.Leader()); known {
		s.Leader = leader.Name
		s.LeaderAddr = leader.Addr
	}
	for _, id := range r.Servers().IDs() {
		if info, known := o.members.Info(id); known {
			s.MemberAddrs = append(s.MemberAddrs, info.Addr)
		}
	}
	return s
}

func (o *observer) memberList() (members []Member) {
	var furthest uint64
	needUpgrade := o.leaderReport().NeedUpgrade
	for _, server := range o.link.Raft.Servers() {
		m := o.member(server, slices.Contains(needUpgrade, string(server.ID)))
		members = append(members, m)
		furthest = max(furthest, m.Applied)
	}
	for i := range members {
		members[i].Lag = furthest - members[i].Applied
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return members
}

// leaderReport is empty if no leader is known.
func (o *observer) leaderReport() membership.Report {
	id := o.link.Raft.Leader()
	if id == o.members.ID() {
		return o.poller.Report()
	}
	leader, _ := o.members.Peer(id)
	return leader.Report
}

func (o *observer) member(server raft.Server, needsUpgrade bool) Member {
	id := string(server.ID)
	peer, _ := o.members.Peer(id)
	shown, _ := o.clock.Of(id)
	if id == o.members.ID() {
		peer.MemberInfo = o.members.Self()
		peer.Report = o.poller.Report()
		shown = time.UnixMicro(peer.Report.ClockMicros)
	}
	report := &peer.Report
	m := Member{
		ID: id, Name: cmp.Or(peer.Name, id), Addr: peer.Addr, PeerAddr: peer.PeerAddr, HTTPAddr: peer.HTTPAddr, Role: "voter",
		Reachable: o.members.Reachable(id), Applied: report.Applied, Version: report.Build,
		DiskBytes: report.DiskBytes, FreeBytes: report.FreeBytes,
		ClusterVersion: report.ClusterVersion, MaxClusterVersion: report.MaxVersion,
		Heals: report.Heals,
	}
	if len(report.SetAside) > 0 {
		m.setAside = &report.SetAside
	}
	if report.Scrubbed != 0 {
		m.Scrubbed = time.UnixMilli(report.Scrubbed)
	}
	if id == o.link.Raft.Leader() {
		m.Role = "leader"
	} else if server.Suffrage != raft.Voter {
		m.Role = "nonvoter"
	}
	var skew time.Duration
	if now, known := o.now(); known {
		skew = shown.Sub(time.UnixMilli(int64(now)))
	}
	m.Condition, m.Problem = diagnose(peer, m.Reachable, needsUpgrade, skew)
	return m
}

func diagnose(peer membership.Peer, reachable, needsUpgrade bool, clockSkew time.Duration) (Condition, string) {
	switch report := peer.Report; {
	case peer.Err != nil:
		return Unreachable, peer.Err.Error()
	case !reachable:
		return Unreachable, "not heard from"
	case report.Healing != "":
		return Away, "healing: " + report.Healing
	case report.DiskStuck && report.ShortOfSpace: // the log waits for space
		return DiskFull, "short of disk space, and cannot write its log"
	case report.DiskStuck:
		return DiskStuck, "its disk does not respond"
	case report.ShortOfSpace:
		return DiskFull, "short of disk space"
	case report.LacksRoom:
		return DiskFull, "behind, and has no room for the leader's snapshot"
	case report.Damage != "":
		return Damaged, "damaged: " + report.Damage
	case needsUpgrade:
		return NeedsUpgrade, "behind, and must be upgraded to catch up"
	case report.Leader == "":
		return NoLeader, "knows no leader"
	case clockSkew.Abs() > time.Second:
		return ClockSkew, fmt.Sprintf("its clock is off by %v", clockSkew.Round(time.Second))
	}
	return Healthy, ""
}

package membership

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
)

// Report is what a node tells anyone who polls it. Polls need no quorum, so they
// carry what must get around without one: addresses, clocks and health.
type Report struct {
	Self    datadir.MemberInfo `json:"self"`
	Cluster string             `json:"cluster"`
	// Founding lists the names that a node without a cluster waits for.
	Founding []string `json:"founding,omitempty"`
	// Infos are those of the members in its latest configuration.
	Infos  []datadir.MemberInfo `json:"cards,omitempty"`
	Leader string               `json:"leader,omitempty"`
	// Members are the ids in the configuration that was committed at MembersIndex.
	Members      []string `json:"members,omitempty"`
	MembersIndex uint64   `json:"members_index"`
	Applied      uint64   `json:"applied"`
	// ClusterVersion is as of Applied, and MaxVersion the highest that its build supports.
	ClusterVersion fsm.Version `json:"cluster_version"`
	MaxVersion     fsm.Version `json:"max_version"`
	// MaxVersions are those of its members by id, as far as it has heard. They are
	// left out once the cluster is at MaxVersion.
	MaxVersions map[string]fsm.Version `json:"max_versions,omitempty"`
	// NeedUpgrade has, from a leader, the ids of the members that need a snapshot which
	// their builds cannot read.
	NeedUpgrade []string `json:"need_upgrade,omitempty"`
	// Ancestors and Revoked are those of its identity.
	Ancestors []string             `json:"recovered_from,omitempty"`
	Revoked   []datadir.Revocation `json:"revoked,omitempty"`
	Health
}

// Health is the part of a Report that is about the node's machine and program.
type Health struct {
	ClockMicros  int64  `json:"clock_micros"`
	Build        string `json:"version"`
	DiskBytes    int64  `json:"disk_bytes"`
	FreeBytes    int64  `json:"free_bytes"`
	ShortOfSpace bool   `json:"short_of_space,omitempty"`
	DiskStuck    bool   `json:"disk_stuck,omitempty"`
	// LacksRoom says that the snapshot which it needs does not fit.
	LacksRoom bool `json:"lacks_room,omitempty"`
	// HistoryRoom is the most history that its disk should hold, or 0 while it has plenty of space.
	HistoryRoom int64 `json:"history_room,omitempty"`
	Integrity
}

// Integrity is what a node knows about the state of its files.
type Integrity struct {
	// Damage describes what it has found and not mended. It still serves.
	Damage string `json:"damage,omitempty"`
	// Healing says what it is doing or waiting for, while it only answers polls.
	Healing  string   `json:"healing,omitempty"`
	Heals    int      `json:"heals,omitempty"`
	SetAside []string `json:"set_aside,omitempty"`
	// Scrubbed is when the last whole pass over them ended, in milliseconds since the Unix epoch.
	Scrubbed int64 `json:"scrubbed,omitempty"`
}

// Leads reports whether the node takes itself for the leader.
func (r *Report) Leads() bool { return r.Leader == r.Self.ID }

// Excludes reports whether a node that was a member from an index on has since been removed.
func (r *Report) Excludes(id string, memberFrom uint64) bool {
	return len(r.Members) > 0 && !slices.Contains(r.Members, id) && r.MembersIndex > memberFrom
}

// Discovery asks who is at an address, and knows the addresses that the settings name.
type Discovery struct {
	Self datadir.MemberInfo
	// Founders and Seeds are those of raftnode.Config.
	Founders map[string]string
	Seeds    func(context.Context) ([]string, error)
	Call     rpc.Caller
	// CallTimeout bounds a call that the other node answers from memory.
	CallTimeout time.Duration
}

func (d *Discovery) founderNames() []string { return slices.Sorted(maps.Keys(d.Founders)) }

// ask polls a node.
func (d *Discovery) ask(ctx context.Context, to datadir.MemberInfo) (Report, error) {
	ctx, cancel := context.WithTimeout(ctx, d.CallTimeout)
	defer cancel()
	report, err := rpc.CallJSON[Report](ctx, d.Call, to, rpc.Poll, d.Self)
	if err == nil && report.MaxVersion == 0 { // a build of version 1 reports neither
		report.ClusterVersion = 1
		report.MaxVersion = 1
	}
	return report, err
}

// askAddr polls whoever is at an address.
func (d *Discovery) askAddr(ctx context.Context, addr string) (Report, error) {
	return d.ask(ctx, datadir.MemberInfo{PeerAddr: addr})
}

// addrs returns the peer addresses that the settings name, the founders' by name.
func (d *Discovery) addrs(ctx context.Context) (addrs []string, err error) {
	if d.Seeds != nil {
		ctx, cancel := context.WithTimeout(ctx, 2*d.CallTimeout)
		defer cancel()
		if addrs, err = d.Seeds(ctx); err != nil {
			err = fmt.Errorf("find the cluster to join: %w", err)
		}
	}
	for _, name := range d.founderNames() {
		addrs = append(addrs, d.Founders[name])
	}
	return addrs, err
}

// Canvass polls every member that is known, and every address in the settings, for a node that
// runs no Poller. It returns one report of each other node of the cluster that has answered.
func (d *Discovery) Canvass(ctx context.Context, members *Members) (reports []Report) {
	asked := members.others()
	addrs, _ := d.addrs(ctx) // the members that are known may do
	for _, addr := range addrs {
		asked = append(asked, datadir.MemberInfo{PeerAddr: addr})
	}
	answers := make([]Report, len(asked))
	var polls sync.WaitGroup
	for i, to := range asked {
		polls.Go(func() { answers[i], _ = d.ask(ctx, to) }) // a failure leaves it without a cluster
	}
	polls.Wait()
	seen := map[string]bool{members.ID(): true}
	for _, r := range answers {
		if r.Cluster == members.Cluster() && !seen[r.Self.ID] {
			seen[r.Self.ID] = true
			members.learnReport(r)
			reports = append(reports, r)
		}
	}
	return reports
}

// ClusterOfSeeds returns the id of the cluster that the first seeds are in, or ""
// if none of them says.
func (d *Discovery) ClusterOfSeeds(ctx context.Context) string {
	if d.Seeds == nil {
		return ""
	}
	addrs, _ := d.addrs(ctx) // a member starts whether or not they are up
	for _, addr := range addrs[:min(len(addrs), 3)] {
		if report, err := d.askAddr(ctx, addr); err == nil && report.Cluster != "" {
			return report.Cluster
		}
	}
	return ""
}

package raftnode

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	pollInterval = 200 * time.Millisecond
	// searchInterval is how often lost members are looked for at other addresses.
	searchInterval = 500 * time.Millisecond
)

// report is what a node tells anyone who polls it. Polls need no quorum, so they
// carry what must get around without one: addresses, clocks and health.
type report struct {
	Self    card   `json:"self"`
	Cluster string `json:"cluster"`
	// Founding lists the names that a node without a cluster waits for.
	Founding []string `json:"founding,omitempty"`
	Cards    []card   `json:"cards,omitempty"`
	Leader   string   `json:"leader,omitempty"`
	// Members are the ids in the configuration that was committed at MembersIndex.
	Members      []string `json:"members,omitempty"`
	MembersIndex uint64   `json:"members_index"`
	Applied      uint64   `json:"applied"`
	ClockMicros  int64    `json:"clock_micros"`
	Version      string   `json:"version"`
	DiskBytes    int64    `json:"disk_bytes"`
	FreeBytes    int64    `json:"free_bytes"`
	ShortOfSpace bool     `json:"short_of_space,omitempty"`
	DiskStuck    bool     `json:"disk_stuck,omitempty"`
}

func (n *Node) report() report {
	members := n.replica.membership()
	r := report{
		Self: n.roster.self, Cluster: n.roster.clusterID(), Leader: n.leader(), MembersIndex: members.index,
		Applied: n.replica.applied.Load(), ClockMicros: n.config.Now().UnixMicro(), Version: n.config.Version,
		DiskBytes: n.disk.used.Load(), FreeBytes: n.disk.free.Load(), ShortOfSpace: n.disk.short.Load(), DiskStuck: n.diskStuck(),
	}
	if r.Cluster == "" {
		r.Founding = n.config.founderNames()
	}
	for _, s := range members.servers {
		r.Members = append(r.Members, string(s.ID))
	}
	for _, s := range n.servers() {
		if c, known := n.roster.card(string(s.ID)); known {
			r.Cards = append(r.Cards, c)
		}
	}
	return r
}

// ask polls a node. Without an id in to, any node may answer.
func (n *Node) ask(ctx context.Context, to card) (report, error) {
	ctx, cancel := context.WithTimeout(ctx, n.callTimeout())
	defer cancel()
	return callJSON[report](ctx, n, to, callPoll, n.roster.self)
}

// others returns whom to poll: the members, or before there are any, all it knows.
func (n *Node) others() (ids []string) {
	servers := n.servers()
	for _, s := range servers {
		ids = append(ids, string(s.ID))
	}
	if _, member := find(servers, n.roster.id); !member {
		for _, c := range n.roster.cards() {
			ids = append(ids, c.ID)
		}
	}
	slices.Sort(ids)
	return slices.DeleteFunc(slices.Compact(ids), func(id string) bool { return id == n.roster.id })
}

func (n *Node) pollPeers() {
	var busy sync.Map // the ids being polled
	var searched time.Time
	once := func(key string, work func()) {
		if _, running := busy.LoadOrStore(key, true); !running {
			n.workers.Go(func() {
				defer busy.Delete(key)
				work()
			})
		}
	}
	for ok := true; ok; ok = pause(n.ctx, pollInterval, n.leaderChanged.Next()) {
		others := n.others()
		for _, id := range others {
			once(id, func() { n.poll(n.ctx, id) })
		}
		lost := slices.ContainsFunc(others, func(id string) bool { return !n.roster.reachable(id) })
		if lost && time.Since(searched) > searchInterval {
			searched = time.Now()
			once("search", n.search)
		}
		once("save", n.saveCards)
	}
}

// pollAll brings the roster up to date now.
func (n *Node) pollAll(ctx context.Context) {
	var polls sync.WaitGroup
	for _, id := range n.others() {
		polls.Go(func() { n.poll(ctx, id) })
	}
	polls.Wait()
}

// answering returns those of some members that answer a poll within a time, and
// whose disks respond. This node counts as one that does.
func (n *Node) answering(ctx context.Context, ids []string, limit time.Duration) []string {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	asked := time.Now()
	n.pollAll(ctx)
	return slices.DeleteFunc(slices.Clone(ids), func(id string) bool {
		p, _ := n.roster.peer(id)
		return id != n.roster.id && (!p.heard.After(asked) || p.report.DiskStuck)
	})
}

func (n *Node) poll(ctx context.Context, id string) {
	before, _ := n.roster.peer(id)
	sent := time.Now()
	r, err := n.ask(ctx, before.card)
	if ctx.Err() != nil {
		return
	}
	n.roster.polled(id, r, err)
	if err != nil {
		if _, member := find(n.servers(), id); member && before.err == nil && !before.heard.IsZero() {
			n.log.Warn("lost contact with a member", "name", before.Name, "error", err)
		}
		return
	}
	if before.err != nil && !before.heard.IsZero() {
		n.log.Info("back in contact with a member", "name", before.Name)
	}
	n.clock.sample(id, time.UnixMicro(r.ClockMicros), sent)
	n.hear(r)
}

// hear takes in a report from a node of this cluster.
func (n *Node) hear(r report) {
	n.roster.learn(append(r.Cards, r.Self)...)
	if len(r.Members) == 0 || slices.Contains(r.Members, n.roster.id) {
		return
	}
	// A node that was admitted does not ask again, so a later configuration without it is final.
	if admitted := n.roster.memberFrom.Load(); admitted != 0 && r.MembersIndex > admitted {
		if err := n.roster.save(func(id *identity) { id.Standing = removed }); err != nil {
			n.log.Warn("could not record the removal", "error", err)
		}
		n.fail(ErrRemoved)
	}
}

// search asks at the configured addresses, where members that have moved may be.
func (n *Node) search() {
	addrs, _ := n.hints(n.ctx) // the polls already say who is missing
	for _, addr := range addrs {
		if r, err := n.ask(n.ctx, card{PeerAddr: addr}); err == nil && r.Cluster == n.roster.clusterID() {
			n.hear(r)
		}
	}
}

// hints returns the peer addresses that the settings name.
func (n *Node) hints(ctx context.Context) (addrs []string, err error) {
	if n.config.Seeds != nil {
		ctx, cancel := context.WithTimeout(ctx, 2*n.callTimeout())
		defer cancel()
		if addrs, err = n.config.Seeds(ctx); err != nil {
			err = fmt.Errorf("find the cluster to join: %w", err)
		}
	}
	for _, name := range n.config.founderNames() {
		addrs = append(addrs, n.config.Founders[name])
	}
	return addrs, err
}

// saveCards keeps the addresses on disk, for the next start.
func (n *Node) saveCards() {
	if n.roster.clusterID() == "" {
		return
	}
	n.roster.prune(n.servers())
	if cards := n.roster.cards(); !slices.Equal(cards, n.roster.identity().Others) {
		if err := n.roster.save(func(id *identity) { id.Others = cards }); err != nil {
			n.log.Debug("could not save the members' addresses", "error", err)
		}
	}
}

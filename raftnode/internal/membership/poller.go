package membership

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
)

const (
	// PollInterval is how often each member is asked for its Report, unless the cluster is
	// both sound and idle.
	PollInterval = 200 * time.Millisecond
	// searchInterval is how often lost members are looked for at other addresses.
	searchInterval = 500 * time.Millisecond
	// absentAfter outlasts a few polls that fail.
	absentAfter = 5 * time.Second
)

// ErrRemoved is why a node stops when it is no longer a member.
var ErrRemoved = errors.New("this node was removed from its cluster")

// Poller keeps Members up to date, and answers the polls of others.
type Poller struct {
	Members   *Members
	Discovery *Discovery
	Raft      *link.Raft
	Replica   *link.Replica
	Machine   *fsm.Machine
	// Health describes this node.
	Health func() Health
	// Key names the key of this node's certificate, which a reload may change.
	Key func() string
	// NeedsUpgrade is that of link.Transport.
	NeedsUpgrade func(id string) bool
	// SampleClock is told what a member's clock showed, in answer to a poll that was sent then.
	SampleClock func(id string, shown, sent time.Time)
	// Fail ends the node.
	Fail func(error)

	RequestTimeout time.Duration
	Log            *slog.Logger

	lag lagTracker
}

// Report returns this node's own.
func (p *Poller) Report() Report {
	committed := p.Replica.Configuration()
	r := Report{
		Self: p.Members.Self(), Cluster: p.Members.Cluster(), Leader: p.Raft.Leader(),
		Members: committed.Servers.IDs(), MembersIndex: committed.Index,
		Applied:        p.Replica.Applied(),
		ClusterVersion: p.Machine.Version(), MaxVersion: fsm.LatestVersion(), Health: p.Health(),
		Ancestors: p.Members.Identity().Ancestors, Revoked: p.Members.Revoked.list(),
	}
	if r.ClusterVersion < r.MaxVersion {
		r.MaxVersions = p.Members.maxVersions(p.Raft.Servers().IDs())
	}
	if r.Cluster == "" {
		r.Founding = p.Discovery.founderNames()
	}
	for _, id := range p.Raft.Servers().IDs() {
		if info, known := p.Members.Info(id); known {
			r.Infos = append(r.Infos, info)
		}
		if p.NeedsUpgrade(id) {
			r.NeedUpgrade = append(r.NeedUpgrade, id)
		}
	}
	return r
}

// Answer answers a poll. It learns the caller's addresses if that is of this cluster.
func (p *Poller) Answer(request []byte, sameCluster bool) ([]byte, error) {
	return rpc.AnswerJSON(request, func(caller datadir.MemberInfo) (Report, error) {
		if sameCluster {
			p.Members.learn(caller)
		}
		return p.Report(), nil
	})
}

// others returns whom to poll: the members, or until this node is one, all it knows.
func (p *Poller) others() []string {
	servers := p.Raft.Servers()
	ids := servers.IDs()
	if !servers.Contains(p.Members.ID()) {
		for _, info := range p.Members.others() {
			ids = append(ids, info.ID)
		}
	}
	slices.Sort(ids)
	return slices.DeleteFunc(slices.Compact(ids), func(id string) bool { return id == p.Members.ID() })
}

// Follower is what polls tell of another member's log.
type Follower struct {
	ID string
	// Stored is as in Peer, if the member was Heard from at all.
	Stored uint64
	Heard  bool
	// Reachable is about its latest poll. It is Present if it answered a recent one, and can store entries.
	Reachable, Present bool
}

// Followers returns the other members, but for those that no log of this node can catch up.
func (p *Poller) Followers() (followers []Follower) {
	for _, id := range p.Raft.Servers().IDs() {
		if id == p.Members.ID() || p.NeedsUpgrade(id) {
			continue
		}
		peer, _ := p.Members.Peer(id)
		followers = append(followers, Follower{
			ID: id, Stored: peer.Stored, Heard: !peer.Heard.IsZero(), Reachable: p.Members.Serving(id),
			Present: time.Since(peer.Heard) < min(2*p.RequestTimeout, absentAfter) && !peer.Report.DiskStuck,
		})
	}
	return followers
}

// Run polls until ctx ends.
func (p *Poller) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	var running sync.Map // by the task's name
	startUnlessRunning := func(name string, task func()) {
		if _, busy := running.LoadOrStore(name, true); !busy {
			tasks.Go(func() {
				defer running.Delete(name)
				task()
			})
		}
	}
	var searched time.Time
	for ctx.Err() == nil {
		advanced := p.Replica.Advanced()
		leaderChanged := p.Raft.LeaderChanged()
		others := p.others()
		for _, id := range others {
			startUnlessRunning(id, func() { p.poll(ctx, id) })
		}
		anyLost := slices.ContainsFunc(others, func(id string) bool { return !p.Members.Reachable(id) })
		if anyLost && time.Since(searched) > searchInterval {
			searched = time.Now()
			startUnlessRunning("search", func() { p.search(ctx) })
		}
		startUnlessRunning("save", p.saveChanges)
		if anyLost || !p.settled(others) {
			wait.Sleep(ctx, PollInterval, leaderChanged)
		} else {
			// HasQuorum needs several polls within a request timeout.
			wait.Pace(ctx, PollInterval, min(wait.IdleInterval, p.RequestTimeout/4), advanced, leaderChanged)
		}
	}
}

// settled reports whether no change is to be expected in any member's report, but by a write.
func (p *Poller) settled(others []string) bool {
	leader := p.Raft.Leader()
	applied := p.Replica.Applied()
	unsettled := func(id string) bool {
		peer, _ := p.Members.Peer(id)
		r := &peer.Report
		return r.Leader != leader || r.Applied != applied || r.ShortOfSpace || r.DiskStuck
	}
	return leader != "" && p.Members.Joined() && p.Machine.Version() == fsm.LatestVersion() && !slices.ContainsFunc(others, unsettled)
}

// PollAll brings Members up to date now.
func (p *Poller) PollAll(ctx context.Context) {
	var polls sync.WaitGroup
	for _, id := range p.others() {
		polls.Go(func() { p.poll(ctx, id) })
	}
	polls.Wait()
}

// responsive returns those of some members that answer a poll within a time, and
// that can store entries. This node counts as one that does.
func (p *Poller) responsive(ctx context.Context, ids []string, timeout time.Duration) []string {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	asked := time.Now()
	p.PollAll(ctx)
	return slices.DeleteFunc(slices.Clone(ids), func(id string) bool {
		peer, _ := p.Members.Peer(id)
		return id != p.Members.ID() && (!peer.Heard.After(asked) || peer.Report.DiskStuck || p.NeedsUpgrade(id))
	})
}

func (p *Poller) poll(ctx context.Context, id string) {
	before, _ := p.Members.Peer(id)
	sent := time.Now()
	report, err := p.Discovery.ask(ctx, before.MemberInfo)
	if ctx.Err() != nil {
		return
	}
	p.Members.recordPoll(id, report, err)
	everHeard := !before.Heard.IsZero()
	if err != nil {
		if everHeard && before.Err == nil && p.Raft.Servers().Contains(id) {
			p.Log.Warn("lost contact with a member", "name", before.Name, "error", err)
		}
		return
	}
	if everHeard && before.Err != nil {
		p.Log.Info("back in contact with a member", "name", before.Name)
	}
	p.lag.observe(report.Applied, p.Replica.Applied(), sent)
	p.SampleClock(id, time.UnixMicro(report.ClockMicros), sent)
	p.HandleReport(report)
}

// HandleReport takes in a report from a node of this cluster.
func (p *Poller) HandleReport(r Report) {
	p.Members.learnReport(r)
	// A node that was admitted does not ask again, so a later configuration without it is final.
	if admitted := p.Members.Identity().MemberFrom(); admitted != 0 && r.Excludes(p.Members.ID(), admitted) {
		if err := p.Members.Save(func(id *datadir.Identity) { id.State = datadir.Removed }); err != nil {
			p.Log.Warn("could not record the removal", "error", err)
		}
		p.Fail(ErrRemoved)
	}
}

// search asks at the configured addresses, where members that have moved may be.
func (p *Poller) search(ctx context.Context) {
	addrs, _ := p.Discovery.addrs(ctx) // the polls already say who is missing
	for _, addr := range addrs {
		if report, err := p.Discovery.askAddr(ctx, addr); err == nil && report.Cluster == p.Members.Cluster() {
			p.HandleReport(report)
		}
	}
}

// saveChanges keeps the others' addresses, the revocations and this node's key on disk.
func (p *Poller) saveChanges() {
	if p.Members.Cluster() == "" {
		return
	}
	p.Members.prune(p.Raft.Servers())
	others := p.Members.others()
	saved := p.Members.Identity()
	key := p.Key()
	if slices.Equal(others, saved.Others) && slices.Equal(p.Members.Revoked.list(), saved.Revoked) && key == saved.Self.Key {
		return
	}
	err := p.Members.Save(func(id *datadir.Identity) {
		id.Others = others
		if key != id.Self.Key {
			id.Self.Key = key
			id.Self.Generation++
		}
	})
	if err != nil {
		p.Log.Debug("could not save the members' addresses", "error", err)
	}
}

// HasQuorum reports whether this node could now answer a read within a time, as far
// as it can tell without asking. A leader steps down when it has lost its quorum, and
// a follower forgets a silent leader, each after an election timeout.
func (p *Poller) HasQuorum(timeout time.Duration) bool {
	switch leader := p.Raft.Leader(); {
	case leader == "" || !p.Members.Joined():
		return false
	case leader == p.Members.ID():
		_, established := p.Raft.Established()
		return established
	default:
		return p.Members.Reachable(leader) && time.Since(p.lag.currentAsOf(p.Replica.Applied())) < timeout
	}
}

// lastKnownLeader also serves a node that is no member, and so gets no heartbeats.
func (p *Poller) lastKnownLeader() string {
	if leader := p.Raft.Leader(); leader != "" {
		return leader
	}
	for _, id := range p.others() {
		if peer, _ := p.Members.Peer(id); peer.Err == nil && peer.Report.Leader == id {
			return id
		}
	}
	return ""
}

package link

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
)

// Raft is the library's node, and what follows from its state.
type Raft struct {
	*raft.Raft
	replica *Replica
	// started is closed once Raft is set. The library's goroutines start before that.
	started         chan struct{}
	leaderChanged   broadcast.Signal
	electionTimeout time.Duration
}

func (r *Raft) observe(o *raft.Observation) (forward bool) {
	switch event := o.Data.(type) {
	case raft.RaftState:
		r.paceHeartbeats(event)
		r.leaderChanged.Notify()
	case raft.LeaderObservation:
		r.leaderChanged.Notify()
	}
	return false
}

// paceHeartbeats halves their rate, since they are most of what an idle cluster does. Raft
// sends them at a tenth to a fifth of its timeout, which a leader has no other use for. Even
// so, a follower gets at least two in each of its own.
func (r *Raft) paceHeartbeats(state raft.RaftState) {
	config := r.ReloadableConfig()
	config.HeartbeatTimeout = r.electionTimeout
	if state == raft.Leader {
		config.HeartbeatTimeout *= 2
	}
	config.ElectionTimeout = config.HeartbeatTimeout
	if err := r.ReloadConfig(config); err != nil {
		panic(err) // Raft has accepted the same settings with no longer timeouts
	}
}

// Leader returns the id of the leader, or "" if none is known.
func (r *Raft) Leader() string {
	_, id := r.LeaderWithID()
	return string(id)
}

// LeaderChanged returns a channel that is closed when the leader, or this node's
// role, next changes.
func (r *Raft) LeaderChanged() <-chan struct{} { return r.leaderChanged.Next() }

// AwaitLeader waits until the id of the leader is as wanted, and reports false if
// ctx ends first.
func (r *Raft) AwaitLeader(ctx context.Context, wanted func(id string) bool) bool {
	return r.leaderChanged.Await(ctx.Done(), func() bool { return wanted(r.Leader()) })
}

// IsLeader reports whether this node leads, established or not.
func (r *Raft) IsLeader() bool { return r.State() == raft.Leader }

func (r *Raft) leadsIn(term uint64) bool { return r.IsLeader() && r.CurrentTerm() == term }

// Established reports whether this node leads and has applied an entry of its own
// term, and with it all that earlier leaders committed.
func (r *Raft) Established() (term uint64, ok bool) {
	term = r.CurrentTerm()
	return term, r.replica.term.Load() == term && r.leadsIn(term)
}

// Servers returns the latest configuration, which may not be committed yet.
func (r *Raft) Servers() Servers { return r.GetConfiguration().Configuration().Servers }

// Voters returns the ids of the voters in the latest configuration.
func (r *Raft) Voters() []string { return r.Servers().Voters() }

// Servers is the members in a configuration.
type Servers []raft.Server

// Find returns the member with an id.
func (servers Servers) Find(id string) (raft.Server, bool) {
	i := slices.IndexFunc(servers, func(s raft.Server) bool { return string(s.ID) == id })
	if i < 0 {
		return raft.Server{}, false
	}
	return servers[i], true
}

// Contains reports whether a node is a member.
func (servers Servers) Contains(id string) bool {
	_, found := servers.Find(id)
	return found
}

// IDs returns the ids of all members.
func (servers Servers) IDs() (ids []string) {
	for _, s := range servers {
		ids = append(ids, string(s.ID))
	}
	return ids
}

// Voters returns the ids of the members that vote.
func (servers Servers) Voters() (ids []string) {
	for _, s := range servers {
		if s.Suffrage == raft.Voter {
			ids = append(ids, string(s.ID))
		}
	}
	return ids
}

// Header returns the header of a request from a node.
func Header(id string) raft.RPCHeader {
	return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(id), Addr: []byte(id)}
}

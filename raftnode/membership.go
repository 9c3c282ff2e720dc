package raftnode

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
)

// order is a change of the membership or the leadership, for the leader to make.
type order struct {
	Verb verb `json:"verb"`
	// Member is a name or an id.
	Member   string `json:"member,omitempty"`
	Newcomer card   `json:"newcomer,omitzero"`
}

type verb string

const (
	verbJoin     verb = "join"
	verbPromote  verb = "promote"
	verbRemove   verb = "remove"
	verbTransfer verb = "transfer"
)

// Remove takes a member, given by name or id, out of the cluster for good. It
// refuses if those that are left and in reach would be no quorum.
func (n *Node) Remove(ctx context.Context, member string) *fsm.Error {
	_, refusal := n.command(ctx, order{Verb: verbRemove, Member: member})
	return refusal
}

// Promote gives a vote to a member that has caught up.
func (n *Node) Promote(ctx context.Context, member string) *fsm.Error {
	_, refusal := n.command(ctx, order{Verb: verbPromote, Member: member})
	return refusal
}

// Transfer makes a voter the leader; for "", the one that is best placed.
func (n *Node) Transfer(ctx context.Context, member string) *fsm.Error {
	_, refusal := n.command(ctx, order{Verb: verbTransfer, Member: member})
	return refusal
}

// command takes an order to the leader, until one accepts or refuses it. It returns
// as obey does.
func (n *Node) command(ctx context.Context, o order) (uint64, *fsm.Error) {
	ctx, cancel := context.WithTimeout(ctx, 2*n.config.RequestTimeout)
	defer cancel()
	for deadline := time.Now().Add(n.config.RequestTimeout); ; {
		var index uint64
		var err error
		switch leader := n.leaderOrRumour(); leader {
		case "":
			err = n.noLeader()
		case n.roster.id:
			index, err = n.obey(ctx, o)
		default:
			to, _ := n.roster.card(leader)
			index, err = callJSON[uint64](ctx, n, to, callOrder, o)
		}
		refusal, refused := errors.AsType[*fsm.Error](err)
		switch {
		case err == nil:
			return index, nil
		case errors.Is(err, ErrNotSent):
			refusal = fsm.Refuse(fsm.TryAgain, "cannot reach the leader: %v", err)
		case !refused:
			refusal = fsm.Refuse(fsm.Unknown, "the change may or may not have been made: %v", err)
		}
		if refusal.Code != fsm.TryAgain || time.Now().After(deadline) || !pause(ctx, retryPause, nil) {
			return 0, refusal
		}
	}
}

// leaderOrRumour also serves a node that is no member, and so gets no heartbeats.
func (n *Node) leaderOrRumour() string {
	if leader := n.leader(); leader != "" {
		return leader
	}
	for _, id := range n.others() {
		if p, _ := n.roster.peer(id); p.err == nil && p.report.Leader == id {
			return id
		}
	}
	return ""
}

// obey carries out an order, on the leader, and returns the index of the
// configuration that is committed then.
func (n *Node) obey(ctx context.Context, o order) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, n.config.RequestTimeout)
	defer cancel()
	if !n.reconfiguring.TryLock() {
		return 0, fsm.Refuse(fsm.TryAgain, "another change of the membership is in progress")
	}
	defer n.reconfiguring.Unlock()
	if _, leading := n.leading(); !leading {
		return 0, fsm.Refuse(fsm.TryAgain, "no leader is established")
	}
	if o.Verb != verbTransfer && n.changing.Load() {
		return 0, fsm.Refuse(fsm.TryAgain, "an earlier change of the membership has yet to be committed")
	}
	err := n.carryOut(ctx, o)
	return n.replica.membership().index, err
}

func (n *Node) carryOut(ctx context.Context, o order) error {
	servers := n.servers()
	if o.Verb == verbJoin {
		return n.admit(ctx, servers, o.Newcomer)
	}
	if o.Verb == verbTransfer && o.Member == "" {
		return n.handOver(ctx, "")
	}
	i := slices.IndexFunc(servers, func(s raft.Server) bool {
		return string(s.ID) == o.Member || n.roster.name(string(s.ID)) == o.Member
	})
	if i < 0 {
		return fsm.Refuse(fsm.Generic, "no member has the name or id %q", o.Member)
	}
	switch member := servers[i]; o.Verb {
	case verbPromote:
		return n.promote(ctx, member)
	case verbRemove:
		return n.remove(ctx, member)
	case verbTransfer:
		return n.handOver(ctx, string(member.ID))
	}
	return fsm.Refuse(fsm.Generic, "unknown order %q", o.Verb)
}

// admit adds a newcomer without a vote. A member that had its name or its address,
// and no longer answers, was its former self, and goes first.
func (n *Node) admit(ctx context.Context, servers []raft.Server, newcomer card) error {
	if _, member := find(servers, newcomer.ID); member {
		return nil
	}
	if err := checkName(newcomer.Name); err != nil {
		return fsm.Refuse(fsm.Generic, "%v", err)
	}
	if _, err := n.ask(ctx, newcomer); err != nil {
		return fsm.Refuse(fsm.Generic, "the leader cannot reach this node at %s: %v", newcomer.PeerAddr, err)
	}
	for _, s := range servers {
		old, _ := n.roster.card(string(s.ID))
		if old.Name != newcomer.Name && old.PeerAddr != newcomer.PeerAddr {
			continue
		}
		brief, cancel := context.WithTimeout(ctx, n.silenceLimit())
		_, err := n.ask(brief, old)
		cancel()
		if err == nil || old.ID == n.roster.id {
			return fsm.Refuse(fsm.Exists, "the member %s is running at %s; choose another name", old.Name, old.PeerAddr)
		}
		if err := n.remove(ctx, s); err != nil {
			return err
		}
	}
	n.roster.learn(newcomer)
	id := raft.ServerID(newcomer.ID)
	return n.reconfigure(ctx, "added a member", id, n.raft.AddNonvoter(id, raft.ServerAddress(id), 0, n.config.RequestTimeout))
}

func (n *Node) promote(ctx context.Context, member raft.Server) error {
	id := string(member.ID)
	if member.Suffrage == raft.Voter {
		return nil
	}
	if !n.awaitMatch(ctx, id, n.raft.CommitIndex()) {
		return fsm.Refuse(fsm.TryAgain, "%s has not caught up", n.roster.name(id))
	}
	if err := n.keepsQuorum(ctx, append(voters(n.servers()), id)); err != nil {
		return err
	}
	return n.reconfigure(ctx, "promoted a member", member.ID, n.raft.AddVoter(member.ID, member.Address, 0, n.config.RequestTimeout))
}

func (n *Node) remove(ctx context.Context, member raft.Server) error {
	id := string(member.ID)
	if err := n.keepsQuorum(ctx, slices.DeleteFunc(voters(n.servers()), func(v string) bool { return v == id })); err != nil {
		return err
	}
	if id != n.roster.id {
		return n.reconfigure(ctx, "removed a member", member.ID, n.raft.RemoveServer(member.ID, 0, n.config.RequestTimeout))
	}
	if err := n.handOver(ctx, ""); err != nil {
		return err
	}
	return fsm.Refuse(fsm.TryAgain, "the leader has handed over, in order to be removed")
}

// silenceLimit is how long an order waits for a member. A join may have to do so
// twice, and must have time left.
func (n *Node) silenceLimit() time.Duration { return min(n.callTimeout(), n.config.RequestTimeout/3) }

func (n *Node) keepsQuorum(ctx context.Context, after []string) error {
	if len(after) == 0 {
		return fsm.Refuse(fsm.Generic, "refused: that would leave no voter")
	}
	up := len(n.answering(ctx, after, n.silenceLimit()))
	if ctx.Err() != nil {
		return fsm.Refuse(fsm.TryAgain, "the members were slow to answer")
	}
	if up < majority(len(after)) {
		return fsm.Refuse(fsm.Generic, "refused: that would lose the quorum, with %d of %d voters in reach", up, len(after))
	}
	return nil
}

func (n *Node) reconfigure(ctx context.Context, event string, id raft.ServerID, change raft.Future) error {
	n.changing.Store(true)
	err := within(ctx, func() error {
		defer n.changing.Store(false)
		return change.Error()
	})
	if errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrEnqueueTimeout) {
		return fsm.Refuse(fsm.TryAgain, "%v", err)
	} else if err != nil {
		return fsm.Refuse(fsm.Unknown, "the change may or may not have been made: %v", err)
	}
	n.log.Info(event, "name", n.roster.name(string(id)), "id", id)
	return nil
}

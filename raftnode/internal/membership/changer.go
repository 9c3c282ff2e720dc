package membership

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
)

// Change is a change of the membership or the leadership, for the leader to make.
type Change struct {
	Action Action `json:"verb"`
	// Member is a name or an id.
	Member   string             `json:"member,omitempty"`
	Newcomer datadir.MemberInfo `json:"newcomer,omitzero"`
	// Returns says that a member is removed only to join anew, and so keeps its certificate.
	Returns bool `json:"returns,omitempty"`
}

// Action says what a Change does. The values are part of the peer protocol.
type Action string

// The actions.
const (
	Join     Action = "join"
	Promote  Action = "promote"
	Remove   Action = "remove"
	Transfer Action = "transfer"
)

// Changer takes changes to the leader, and on the leader checks and makes them.
type Changer struct {
	Members   *Members
	Discovery *Discovery
	Poller    *Poller
	Handover  *Handover
	Link      link.Link
	Machine   *fsm.Machine

	RequestTimeout time.Duration
	Log            *slog.Logger

	// busy allows one change at a time.
	busy sync.Mutex
	// uncommitted is set while Raft has a new configuration in hand. That can outlast
	// the request, and until it is stored Raft does not show it.
	uncommitted atomic.Bool
	// proposedVersion is the highest cluster version that this node has proposed. A
	// proposal that timed out can still commit, so newcomers must support it. Guarded by busy.
	proposedVersion fsm.Version
}

// Request takes a change to the leader, until one accepts or refuses it. It returns
// the index of the configuration that is committed then.
func (c *Changer) Request(ctx context.Context, change Change) (uint64, *fsm.Error) {
	ctx, cancel := context.WithTimeout(ctx, 2*c.RequestTimeout)
	defer cancel()
	deadline := time.Now().Add(c.RequestTimeout)
	for {
		index, err := c.send(ctx, change)
		refusal, refused := errors.AsType[*fsm.Error](err)
		switch {
		case err == nil:
			return index, nil
		case errors.Is(err, rpc.ErrNotSent):
			refusal = fsm.Refuse(fsm.TryAgain, "cannot reach the leader: %v", err)
		case !refused:
			refusal = unknownOutcome(err)
		}
		if refusal.Code != fsm.TryAgain || time.Now().After(deadline) || !wait.Sleep(ctx, wait.RetryInterval, nil) {
			return 0, refusal
		}
	}
}

func unknownOutcome(cause error) *fsm.Error {
	return fsm.Refuse(fsm.Unknown, "the change may or may not have been made: %v", cause)
}

func (c *Changer) send(ctx context.Context, change Change) (uint64, error) {
	switch leader := c.Poller.lastKnownLeader(); leader {
	case "":
		return 0, c.Members.NoLeader()
	case c.Members.ID():
		return c.apply(ctx, change)
	default:
		to, _ := c.Members.Info(leader)
		return rpc.CallJSON[uint64](ctx, c.Discovery.Call, to, rpc.Change, change)
	}
}

// Answer answers another node's Request.
func (c *Changer) Answer(ctx context.Context, request []byte) ([]byte, error) {
	return rpc.AnswerJSON(request, func(change Change) (uint64, error) { return c.apply(ctx, change) })
}

// StepDown hands the leadership to another voter, if this node has it and one is
// there to take it.
func (c *Changer) StepDown(ctx context.Context) error {
	if !c.Link.Raft.IsLeader() || len(c.Link.Raft.Voters()) < 2 {
		return nil
	}
	c.busy.Lock()
	defer c.busy.Unlock()
	return c.Handover.To(ctx, "")
}

// tryLockMembers takes busy and reports true, unless a change is open.
func (c *Changer) tryLockMembers() bool {
	if !c.busy.TryLock() {
		return false
	}
	if c.uncommitted.Load() {
		c.busy.Unlock()
		return false
	}
	return true
}

// apply makes a change on the leader, and returns as Request does.
func (c *Changer) apply(ctx context.Context, change Change) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, c.RequestTimeout)
	defer cancel()
	if !c.busy.TryLock() {
		return 0, fsm.Refuse(fsm.TryAgain, "another change of the membership is in progress")
	}
	defer c.busy.Unlock()
	if _, established := c.Link.Raft.Established(); !established {
		return 0, fsm.Refuse(fsm.TryAgain, "no leader is established")
	}
	if change.Action != Transfer && c.uncommitted.Load() {
		return 0, fsm.Refuse(fsm.TryAgain, "an earlier change of the membership has yet to be committed")
	}
	err := c.dispatch(ctx, change)
	return c.Link.Replica.Configuration().Index, err
}

func (c *Changer) dispatch(ctx context.Context, change Change) error {
	// An established leader with no change open has applied its latest configuration. Raft is
	// told that one's index, and refuses if the leadership was away for another change meanwhile.
	base := c.Link.Replica.Configuration()
	servers := base.Servers
	if change.Action == Join {
		return c.add(ctx, base, change.Newcomer)
	}
	if change.Action == Transfer && change.Member == "" {
		return c.Handover.To(ctx, "")
	}
	i := slices.IndexFunc(servers, func(s raft.Server) bool {
		return string(s.ID) == change.Member || c.Members.Name(string(s.ID)) == change.Member
	})
	if i < 0 {
		if change.Action == Remove && !change.Returns {
			c.finishRemoval(change.Member, servers)
		}
		return fsm.Refuse(fsm.Generic, "no member has the name or id %q", change.Member)
	}
	switch member := servers[i]; change.Action {
	case Promote:
		return c.promote(ctx, base, member)
	case Remove:
		return c.remove(ctx, base, member, !change.Returns)
	case Transfer:
		return c.Handover.To(ctx, string(member.ID))
	}
	return fsm.Refuse(fsm.Generic, "unknown change %q", change.Action)
}

// add adds a newcomer without a vote. A member that had its name or its address,
// and no longer answers, was its former self, and goes first.
func (c *Changer) add(ctx context.Context, base link.Configuration, newcomer datadir.MemberInfo) error {
	if base.Servers.Contains(newcomer.ID) {
		return nil
	}
	if err := CheckName(newcomer.Name); err != nil {
		return fsm.Refuse(fsm.Generic, "%v", err)
	}
	report, err := c.Discovery.ask(ctx, newcomer)
	if err != nil {
		return fsm.Refuse(fsm.Generic, "the leader cannot reach this node at %s: %v", newcomer.PeerAddr, err)
	}
	if version := max(c.Machine.Version(), c.proposedVersion); report.MaxVersion < version {
		return fsm.Refuse(fsm.Upgrade, "the cluster needs a build that supports version %d; upgrade this node", version)
	}
	for _, s := range base.Servers {
		old, _ := c.Members.Info(string(s.ID))
		if old.Name != newcomer.Name && old.PeerAddr != newcomer.PeerAddr {
			continue
		}
		if old.ID == c.Members.ID() || c.answers(ctx, old) {
			return fsm.Refuse(fsm.Exists, "the member %s is running at %s; choose another name", old.Name, old.PeerAddr)
		}
		if err := c.remove(ctx, base, s, false); err != nil {
			return err
		}
		return c.add(ctx, c.Link.Replica.Configuration(), newcomer)
	}
	c.Members.learn(newcomer)
	c.Members.learnReport(report)
	id := raft.ServerID(newcomer.ID)
	return c.awaitCommit(ctx, "added a member", id, c.Link.Raft.AddNonvoter(id, raft.ServerAddress(id), base.Index, c.RequestTimeout).Error)
}

func (c *Changer) answers(ctx context.Context, member datadir.MemberInfo) bool {
	ctx, cancel := context.WithTimeout(ctx, c.memberTimeout())
	defer cancel()
	_, err := c.Discovery.ask(ctx, member)
	return err == nil
}

// memberTimeout is how long a change waits for a member. A join may have to do so
// three times, and must have time left.
func (c *Changer) memberTimeout() time.Duration {
	return min(c.Discovery.CallTimeout, c.RequestTimeout/4)
}

func (c *Changer) promote(ctx context.Context, base link.Configuration, member raft.Server) error {
	id := string(member.ID)
	if member.Suffrage == raft.Voter {
		return nil
	}
	if !c.Link.Transport.AwaitMatch(ctx, id, c.Link.Raft.CommitIndex()) {
		return fsm.Refuse(fsm.TryAgain, "%s has not caught up", c.Members.Name(id))
	}
	if err := c.checkQuorum(ctx, append(base.Servers.Voters(), id)); err != nil {
		return err
	}
	return c.awaitCommit(ctx, "promoted a member", member.ID, c.Link.Raft.AddVoter(member.ID, member.Address, base.Index, c.RequestTimeout).Error)
}

func (c *Changer) remove(ctx context.Context, base link.Configuration, member raft.Server, revoke bool) error {
	id := string(member.ID)
	remaining := slices.DeleteFunc(base.Servers.Voters(), func(voter string) bool { return voter == id })
	if err := c.checkQuorum(ctx, remaining); err != nil {
		return err
	}
	if id == c.Members.ID() {
		if err := c.Handover.To(ctx, ""); err != nil {
			return err
		}
		return fsm.Refuse(fsm.TryAgain, "the leader has handed over, in order to be removed")
	}
	future := c.Link.Raft.RemoveServer(member.ID, base.Index, c.RequestTimeout)
	return c.awaitCommit(ctx, "removed a member", member.ID, func() error {
		err := future.Error()
		if err == nil && revoke {
			c.revokeCertificate(id, base.Servers)
		}
		return err
	})
}

// finishRemoval is for a removal that is repeated. The first may have committed after the leader
// that made it was gone, and so have revoked nothing.
func (c *Changer) finishRemoval(nameOrID string, members link.Servers) {
	for _, former := range c.Members.others() {
		if (former.ID == nameOrID || former.Name == nameOrID) && c.Members.Revoked.Check(former.Key) == nil {
			c.revokeCertificate(former.ID, members)
		}
	}
}

// revokeCertificate shuts out a former member's certificate, unless another member has the same.
func (c *Changer) revokeCertificate(id string, members link.Servers) {
	removed, _ := c.Members.Info(id)
	if removed.Key == "" {
		if c.Members.Self().Key != "" {
			c.Log.Warn("a removed member's certificate stays valid, since its build never named it", "removed", removed.Name)
		}
		return
	}
	for _, otherID := range members.IDs() {
		if other, _ := c.Members.Info(otherID); otherID != id && other.Key == removed.Key {
			c.Log.Warn("a removed member's certificate stays valid, since another member uses it", "removed", removed.Name, "other", other.Name)
			return
		}
	}
	c.Members.Revoked.add(datadir.Revocation{Key: removed.Key, Name: removed.Name, At: time.Now().UnixMilli()})
	if err := c.Members.Save(func(*datadir.Identity) {}); err != nil { // the poller tries again
		c.Log.Warn("could not record the revocation of a certificate", "name", removed.Name, "error", err)
	}
}

// checkQuorum refuses a set of voters of which no majority could commit the change.
func (c *Changer) checkQuorum(ctx context.Context, voters []string) error {
	if len(voters) == 0 {
		return fsm.Refuse(fsm.Generic, "refused: that would leave no voter")
	}
	current := c.awaitCurrent(ctx, voters)
	responsive := c.Poller.responsive(ctx, voters, c.memberTimeout())
	up := len(responsive)
	if ctx.Err() != nil {
		return fsm.Refuse(fsm.TryAgain, "the members were slow to answer")
	}
	if up <= len(voters)/2 {
		return fsm.Refuse(fsm.Generic, "refused: that would lose the quorum, with %d of %d voters in reach", up, len(voters))
	}
	behind := slices.DeleteFunc(responsive, current)
	if up-len(behind) <= len(voters)/2 {
		return fsm.Refuse(fsm.TryAgain, "that would stop all writes until %s has caught up", c.Members.Name(behind[0]))
	}
	return nil
}

// awaitCurrent gives a majority of some voters a moment to store all that is committed now, and
// returns the test for that. One that answers polls may still be hours from the end of its snapshot.
func (c *Changer) awaitCurrent(ctx context.Context, voters []string) (current func(id string) bool) {
	committed := c.Link.Raft.CommitIndex()
	current = func(id string) bool { return id == c.Members.ID() || c.Link.Transport.Progress(id).Match >= committed }
	ctx, cancel := context.WithTimeout(ctx, c.memberTimeout())
	defer cancel()
	for {
		behind := slices.DeleteFunc(slices.Clone(voters), current)
		if len(voters)-len(behind) > len(voters)/2 || !wait.Sleep(ctx, 2*time.Millisecond, nil) {
			return current
		}
	}
}

// awaitCommit waits for a new configuration, and logs the event that it stands for.
func (c *Changer) awaitCommit(ctx context.Context, event string, id raft.ServerID, commit func() error) error {
	c.uncommitted.Store(true)
	err := wait.Within(ctx, func() error {
		defer c.uncommitted.Store(false)
		return commit()
	})
	overtaken := err != nil && strings.HasPrefix(err.Error(), "configuration changed since") // Raft has no sentinel for it
	if errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrEnqueueTimeout) || overtaken {
		return fsm.Refuse(fsm.TryAgain, "%v", err)
	}
	if err != nil {
		return unknownOutcome(err)
	}
	c.Log.Info(event, "name", c.Members.Name(string(id)), "id", id)
	return nil
}

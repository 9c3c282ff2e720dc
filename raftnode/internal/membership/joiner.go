package membership

import (
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage"
)

// Joiner makes a node that has a cluster a member, and a voter unless it is to stay a replica.
type Joiner struct {
	Members *Members
	Link    link.Link
	// Request is Changer.Request, and Barrier the node's.
	Request  func(context.Context, Change) (uint64, *fsm.Error)
	Barrier  func() (storage.Instant, *fsm.Error)
	NonVoter bool
	Log      *slog.Logger
}

// Run returns once the node is a full member, or never can be, or ctx has ended.
func (j *Joiner) Run(ctx context.Context) error {
	if slices.Equal(j.Link.Raft.Voters(), []string{j.Members.ID()}) {
		j.Link.Transport.Campaign() // nobody to wait for
	}
	var lastWarning string
	for ctx.Err() == nil {
		done, refusal := j.step(ctx)
		switch {
		case done:
			return nil
		case refusal == nil:
		case refusal.Code == fsm.Exists:
			return fmt.Errorf("join: %s", refusal.Message)
		case refusal.Message != lastWarning && ctx.Err() == nil:
			lastWarning = refusal.Message
			j.Log.Warn("not yet a full member", "reason", lastWarning)
		}
		wait.Sleep(ctx, 2*wait.RetryInterval, nil)
	}
	return nil
}

func (j *Joiner) step(ctx context.Context) (done bool, refusal *fsm.Error) {
	committed := j.Link.Replica.Configuration()
	admitted := j.Members.Identity().MemberFrom()
	self, listed := committed.Servers.Find(j.Members.ID())
	switch {
	case admitted == 0:
		return false, j.askToJoin(ctx)
	case !listed || committed.Index < admitted: // the replica has yet to get that far
		return false, nil
	case j.Members.Identity().JoinedAt == 0:
		return false, j.save(func(id *datadir.Identity) { id.JoinedAt = committed.Index })
	case self.Suffrage == raft.Voter || j.NonVoter:
		return true, nil
	}
	if _, refusal := j.Barrier(); refusal != nil {
		return false, refusal
	}
	_, refusal = j.Request(ctx, Change{Action: Promote, Member: j.Members.ID()})
	return false, refusal
}

// askToJoin takes only the leader's answer as proof. This node's own log may hold an
// entry that never commits, or one of a membership that has ended.
func (j *Joiner) askToJoin(ctx context.Context) *fsm.Error {
	index, refusal := j.Request(ctx, Change{Action: Join, Newcomer: j.Members.Self()})
	if refusal != nil {
		return refusal
	}
	return j.save(func(id *datadir.Identity) { id.AdmittedAt = index })
}

func (j *Joiner) save(edit func(*datadir.Identity)) *fsm.Error {
	if err := j.Members.Save(edit); err != nil {
		return fsm.Refuse(fsm.Generic, "%v", err)
	}
	return nil
}

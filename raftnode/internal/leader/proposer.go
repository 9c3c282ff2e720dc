// Package leader is what only a leader does: it stamps and proposes entries, and
// proposes some by itself when they are due.
package leader

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/commit"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage"
)

// Proposer turns commands into Raft entries.
type Proposer struct {
	Raft *link.Raft
	// Now returns the time to stamp an entry with, if it is known.
	Now func() (storage.Instant, bool)
	// Committed is told the size of each entry.
	Committed      func(commands, bytes int)
	EnqueueTimeout time.Duration

	proposing sync.RWMutex // shared by proposals
}

// Propose commits commands as one entry. The refusal is TryAgain if they surely
// were not applied, and else Unknown.
func (p *Proposer) Propose(ctx context.Context, commands [][]byte) (commit.Result, *fsm.Error) {
	if !p.proposing.TryRLock() {
		return commit.Result{}, fsm.Refuse(fsm.TryAgain, "the leadership is being handed over")
	}
	defer p.proposing.RUnlock()
	stamp, known := p.Now()
	if !known {
		return commit.Result{}, fsm.Refuse(fsm.TryAgain, "the leader has not yet heard the time from enough voters")
	}
	entry := fsm.EncodeEntry(stamp, commands)
	future := p.Raft.Apply(entry, p.EnqueueTimeout)
	err := wait.Within(ctx, future.Error)
	if errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrEnqueueTimeout) {
		return commit.Result{}, fsm.Refuse(fsm.TryAgain, "the leader could not take the write: %v", err)
	}
	if err != nil {
		return commit.Result{}, commit.UnknownOutcome(err)
	}
	outcome := future.Response().(link.Outcome)
	if outcome.Err != nil {
		return commit.Result{}, commit.UnknownOutcome(outcome.Err)
	}
	p.Committed(len(commands), len(entry))
	return commit.Result{Index: future.Index(), Replies: outcome.Replies}, nil
}

// Suspend waits for the proposals in flight, and refuses all others until resume is called.
func (p *Proposer) Suspend() (resume func()) {
	p.proposing.Lock()
	return p.proposing.Unlock
}

package reads

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// learnAfter is how long a follower that nobody waits on leaves it to the next append to
// bring the commit index.
const learnAfter = 20 * time.Millisecond

// Learner has a follower ask its leader when its newest entries have committed. Raft says so
// only with the next append, and an idle leader seldom sends one.
type Learner struct {
	offered broadcast.Bell
	newest  atomic.Uint64
	// waiters counts those who want each commit at once, and hurry rings for each new one.
	waiters atomic.Int64
	hurry   broadcast.Bell
}

// NewLearner returns a learner, which can be told of entries before it runs.
func NewLearner() *Learner { return &Learner{offered: broadcast.NewBell(), hurry: broadcast.NewBell()} }

// Offered says that Raft has taken an append that ends at an index.
func (l *Learner) Offered(index uint64) {
	l.newest.Store(index)
	l.offered.Ring()
}

// Hurry has commits learned without delay, until the result is called.
func (l *Learner) Hurry() (stop func()) {
	l.waiters.Add(1)
	l.hurry.Ring()
	return func() { l.waiters.Add(-1) }
}

// Run asks until ctx ends.
func (l *Learner) Run(ctx context.Context, env Env) {
	for l.offered.Wait(ctx.Done()) {
		index := l.newest.Load()
		if l.waiters.Load() == 0 && !wait.Sleep(ctx, learnAfter, l.hurry) {
			return
		}
		if env.Raft.CommitIndex() < index {
			learnCommit(ctx, &env, l.newest.Load())
		}
	}
}

// learnCommit gives up at any failure, since the leader's next append says the same.
func learnCommit(ctx context.Context, env *Env, index uint64) {
	ctx, cancel := context.WithTimeout(ctx, env.RequestTimeout)
	defer cancel()
	leader := env.Raft.Leader()
	if leader == "" || leader == env.Self {
		return
	}
	answer, err := env.CallLeader(ctx, leader, codec.AppendUints([]byte{byte(rpc.AwaitCommit)}, index))
	d := codec.NewDecoder(answer)
	term := d.Uint()
	committed := min(d.Uint(), index)
	if err == nil && d.Finish() == nil && term == env.Raft.CurrentTerm() && committed > env.Raft.CommitIndex() {
		env.LearnCommit(ctx, leader, term, committed)
	}
}

// AnswerAwaitCommit answers a follower's Learner with this leader's term and commit index,
// once an entry has committed or an election timeout has passed.
func (r *Reader) AnswerAwaitCommit(request []byte) ([]byte, error) {
	d := codec.NewDecoder(request)
	index := d.Uint()
	if err := d.Finish(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(r.ctx, min(r.env.ElectionTimeout, r.env.RequestTimeout))
	defer cancel()
	for ctx.Err() == nil {
		advanced := r.env.Replica.Advanced()
		if r.env.Raft.CommitIndex() >= index {
			break
		}
		select {
		case <-advanced:
		case <-ctx.Done():
		}
	}
	point, refusal := r.unconfirmedPoint()
	if refusal != nil {
		return nil, refusal
	}
	return codec.AppendUints(rpc.NewAnswer(), point.term, point.index), nil
}

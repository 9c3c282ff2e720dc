// Package reads orders reads by a read index, with neither a lease nor a write.
//
// Raft's VerifyLeader would not do: it counts non-voters, and answers to earlier
// requests.
package reads

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// hedgeAfter is how long a leader waits for the voters that it asked first.
const hedgeAfter = 5 * time.Millisecond

// Raft is what a Reader looks at of this node's part in Raft.
type Raft interface {
	Leader() string
	LeaderChanged() <-chan struct{}
	// Established reports whether this node leads, and has applied an entry of its term.
	Established() (term uint64, ok bool)
	Voters() []string
	CurrentTerm() uint64
	CommitIndex() uint64
	LastIndex() uint64
}

// Replica is the state that reads are answered from.
type Replica interface {
	Applied() uint64
	// Advanced returns a channel that is closed when Applied next rises.
	Advanced() <-chan struct{}
}

// Env is all that a Reader needs.
type Env struct {
	Self    string
	Raft    Raft
	Replica Replica
	// Now returns the voters' time, if it is known.
	Now func() (storage.Instant, bool)
	// Joined reports whether this node has recorded that it is a member.
	Joined func() bool
	// Call makes a call to a member. So does CallLeader, which ends if that one stops leading.
	Call, CallLeader func(ctx context.Context, id string, request []byte) ([]byte, error)
	// LearnCommit tells this node's Raft that a leader has committed an entry of its term.
	LearnCommit func(ctx context.Context, leader string, term, index uint64)
	// NoLeader says why no leader is known, and Name what a member is called.
	NoLeader func() *fsm.Error
	Name     func(id string) string

	RequestTimeout, ElectionTimeout time.Duration
}

// Reader runs one round at a time, which all reads that arrived before it share.
type Reader struct {
	env    Env
	ctx    context.Context
	wake   broadcast.Bell
	rounds atomic.Uint64

	// These belong to Run. quick are the voters that confirmed the last round, and are asked first.
	quick []string
	calls sync.WaitGroup

	mu     sync.Mutex
	next   *round // has not started, so a read that arrives now may share it
	closed bool
}

type round struct {
	deadline time.Time
	done     chan struct{}
	point    readPoint
	refusal  *fsm.Error
}

// readPoint is a leader's commit index and time, from while it was sure to lead.
type readPoint struct {
	term, index uint64
	present     storage.Instant
}

// New returns a reader that works until ctx ends. Run must be called.
func New(ctx context.Context, env Env) *Reader {
	return &Reader{env: env, ctx: ctx, wake: broadcast.NewBell()}
}

// Rounds counts the rounds so far.
func (r *Reader) Rounds() uint64 { return r.rounds.Load() }

// Barrier waits until the replica has every write that was acknowledged anywhere
// before the call, and returns the leader's time.
func (r *Reader) Barrier() (storage.Instant, *fsm.Error) {
	point, refusal := r.awaitRound()
	return point.present, refusal
}

func (r *Reader) awaitRound() (readPoint, *fsm.Error) {
	r.mu.Lock()
	if r.closed {
		r.mu.Unlock()
		return readPoint{}, fsm.Refuse(fsm.TryAgain, "the node is stopping")
	}
	if r.next == nil {
		r.next = &round{deadline: time.Now().Add(r.env.RequestTimeout), done: make(chan struct{})}
		r.wake.Ring()
	}
	shared := r.next
	r.mu.Unlock()
	<-shared.done
	return shared.point, shared.refusal
}

// Run runs rounds. It returns once the context has ended and every read has its answer.
func (r *Reader) Run() {
	defer r.calls.Wait()
	closed := false
	for !closed {
		select {
		case <-r.wake:
		case <-r.ctx.Done():
			closed = true
		}
		// Connections that became readable together are already waiting to run. Without
		// this, the first of them would have a round to itself.
		runtime.Gosched()
		r.mu.Lock()
		current := r.next
		r.next = nil
		r.closed = closed
		r.mu.Unlock()
		if current != nil {
			current.point, current.refusal = r.runRound(current.deadline)
			close(current.done)
		}
	}
}

func (r *Reader) runRound(deadline time.Time) (point readPoint, refusal *fsm.Error) {
	ctx, cancel := context.WithTimeout(r.ctx, max(time.Until(deadline), r.env.RequestTimeout/5))
	defer cancel()
	r.rounds.Add(1)
	for {
		leaderChanged := r.env.Raft.LeaderChanged()
		leader := r.env.Raft.Leader()
		switch {
		case leader == "":
			refusal = r.env.NoLeader()
		case !r.env.Joined():
			// It would ask again after a restart, and so undo its removal. A node that
			// has been ready must be past that.
			refusal = fsm.Refuse(fsm.TryAgain, "this node is still joining the cluster")
		case leader == r.env.Self:
			point, refusal = r.readAsLeader(ctx)
		default:
			point, refusal = r.readAsFollower(ctx, leader)
		}
		if refusal == nil {
			return point, r.awaitApplied(ctx, leader, point)
		}
		if !wait.Sleep(ctx, hedgeAfter, leaderChanged) {
			return point, refusal
		}
	}
}

// unconfirmedPoint holds once a quorum has confirmed its term.
func (r *Reader) unconfirmedPoint() (readPoint, *fsm.Error) {
	term, established := r.env.Raft.Established()
	index := r.env.Raft.CommitIndex()
	present, timeKnown := r.env.Now()
	if !established || !timeKnown || !r.establishedIn(term) {
		return readPoint{}, fsm.Refuse(fsm.TryAgain, "no leader is established")
	}
	return readPoint{term, index, present}, nil
}

func (r *Reader) establishedIn(term uint64) bool {
	current, established := r.env.Raft.Established()
	return established && current == term
}

func (r *Reader) readAsLeader(ctx context.Context) (readPoint, *fsm.Error) {
	point, refusal := r.unconfirmedPoint()
	if refusal == nil && !r.confirm(ctx, point.term) {
		refusal = fsm.Refuse(fsm.TryAgain, "the leader cannot reach a quorum")
	}
	return point, refusal
}

// confirm reports whether a majority of the voters, asked now, knows no later term.
func (r *Reader) confirm(ctx context.Context, term uint64) bool {
	voters := r.env.Raft.Voters()
	others := slices.DeleteFunc(slices.Clone(voters), func(id string) bool { return id == r.env.Self })
	ownVote := len(voters) - len(others)
	needed := len(voters)/2 + 1 - ownVote
	slices.SortStableFunc(others, func(a, b string) int { return slices.Index(r.quick, b) - slices.Index(r.quick, a) })
	answers := make(chan string, len(others))
	asked := 0
	askUpTo := func(count int) {
		for ; asked < min(count, len(others)); asked++ {
			id := others[asked]
			r.calls.Go(func() { answers <- r.askTerm(id, term) })
		}
	}
	hedge := time.NewTimer(hedgeAfter)
	defer hedge.Stop()
	var confirmed []string
	failed := 0
	askUpTo(needed)
	for len(confirmed) < needed {
		select {
		case id := <-answers:
			if id != "" {
				confirmed = append(confirmed, id)
				continue
			}
			failed++
			if len(others)-failed < needed {
				return false
			}
		case <-hedge.C:
		case <-ctx.Done():
			return false
		}
		askUpTo(len(others))
	}
	r.quick = confirmed
	return r.establishedIn(term)
}

// askTerm returns a voter's id if its term is no later than the one given, and else "".
func (r *Reader) askTerm(id string, term uint64) string {
	ctx, cancel := context.WithTimeout(r.ctx, r.env.ElectionTimeout)
	defer cancel()
	answer, err := r.env.Call(ctx, id, []byte{byte(rpc.Term)})
	d := codec.NewDecoder(answer)
	if err != nil || d.Uint() > term || d.Finish() != nil {
		return ""
	}
	return id
}

// AnswerTerm answers a leader's askTerm.
func (r *Reader) AnswerTerm() []byte {
	return codec.AppendUints(rpc.NewAnswer(), r.env.Raft.CurrentTerm())
}

// readAsFollower sends this node's term, and is answered with a readPoint.
func (r *Reader) readAsFollower(ctx context.Context, leader string) (readPoint, *fsm.Error) {
	request := codec.AppendUints([]byte{byte(rpc.ReadIndex)}, r.env.Raft.CurrentTerm())
	answer, err := r.env.CallLeader(ctx, leader, request)
	if refusal, ok := errors.AsType[*fsm.Error](err); ok && refusal.Code == fsm.TryAgain {
		return readPoint{}, refusal
	}
	d := codec.NewDecoder(answer)
	point := readPoint{term: d.Uint(), index: d.Uint(), present: storage.Instant(d.Uint())}
	if err == nil {
		err = d.Finish()
	}
	if err != nil {
		return readPoint{}, fsm.Refuse(fsm.TryAgain, "cannot reach the leader, %s: %v", r.env.Name(leader), err)
	}
	return point, nil
}

// AnswerReadIndex answers a follower's readAsFollower.
func (r *Reader) AnswerReadIndex(follower string, request []byte) ([]byte, error) {
	d := codec.NewDecoder(request)
	followerTerm := d.Uint()
	if err := d.Finish(); err != nil {
		return nil, err
	}
	point, refusal := r.unconfirmedPoint()
	// The follower looked at its term after its reads had arrived, so it has
	// confirmed this leader already. Of three voters, that makes a majority.
	voters := r.env.Raft.Voters()
	bothVote := slices.Contains(voters, follower) && slices.Contains(voters, r.env.Self)
	confirmed := len(voters) <= 3 && bothVote && followerTerm <= point.term
	if refusal == nil && !confirmed {
		point, refusal = r.awaitRound()
	}
	if refusal != nil {
		return nil, refusal
	}
	return codec.AppendUints(rpc.NewAnswer(), point.term, point.index, uint64(point.present)), nil
}

// awaitApplied waits until the replica has applied a read point.
func (r *Reader) awaitApplied(ctx context.Context, leader string, point readPoint) *fsm.Error {
	replica := r.env.Replica
	for replica.Applied() < point.index {
		advanced := replica.Advanced()
		if r.lacksOnlyCommit(leader, point) {
			// The leader would say so itself with its next append. What an established
			// leader has committed last is an entry of its own term.
			r.env.LearnCommit(ctx, leader, point.term, point.index)
		}
		if replica.Applied() < point.index && !wait.Sleep(ctx, time.Millisecond, advanced) {
			return fsm.Refuse(fsm.TryAgain, "this node is still catching up with the leader")
		}
	}
	return nil
}

// lacksOnlyCommit reports whether this node follows the leader of a read point, and
// has stored the log that far without knowing it to be committed.
func (r *Reader) lacksOnlyCommit(leader string, point readPoint) bool {
	raft := r.env.Raft
	if leader == r.env.Self || leader != raft.Leader() {
		return false
	}
	return raft.CommitIndex() < point.index && raft.LastIndex() >= point.index && raft.CurrentTerm() == point.term
}

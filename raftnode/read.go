package raftnode

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// hedgeAfter is how long a leader waits for the voters that it asked first.
const hedgeAfter = 5 * time.Millisecond

// reader orders reads by a read index, with neither a lease nor a write. Raft's
// VerifyLeader would not do: it counts non-voters, and answers to earlier requests.
type reader struct {
	node *Node
	wake chan struct{}
	// quick are the voters that confirmed the last round, and are asked first.
	quick []string

	mu     sync.Mutex
	next   *round // has not started, so a reader who arrives now may share it
	closed bool
}

type round struct {
	deadline time.Time
	done     chan struct{}
	readPoint
	refusal *fsm.Error
}

// readPoint is a leader's commit index and time, from while it was sure to lead.
type readPoint struct {
	term, index uint64
	present     storage.Instant
}

func newReader(n *Node) *reader { return &reader{node: n, wake: make(chan struct{}, 1)} }

// Barrier waits until this node's Machine has every write that was acknowledged
// anywhere before the call, and returns the leader's time. It waits for a leader
// and a quorum for up to the request timeout.
func (n *Node) Barrier() (storage.Instant, *fsm.Error) {
	point, refusal := n.reads.await()
	return point.present, refusal
}

func (r *reader) await() (readPoint, *fsm.Error) {
	r.mu.Lock()
	if r.closed {
		r.mu.Unlock()
		return readPoint{}, fsm.Refuse(fsm.TryAgain, "%v", errStopped)
	}
	if r.next == nil {
		r.next = &round{deadline: time.Now().Add(r.node.config.RequestTimeout), done: make(chan struct{})}
		r.wake <- struct{}{}
	}
	shared := r.next
	r.mu.Unlock()
	<-shared.done
	return shared.readPoint, shared.refusal
}

func (r *reader) run() {
	for closed := false; !closed; {
		select {
		case <-r.wake:
		case <-r.node.ctx.Done():
			closed = true
		}
		r.mu.Lock()
		current := r.next
		r.next = nil
		r.closed = closed
		r.mu.Unlock()
		if current != nil {
			current.readPoint, current.refusal = r.serve(current.deadline)
			close(current.done)
		}
	}
}

func (r *reader) serve(deadline time.Time) (point readPoint, refusal *fsm.Error) {
	n := r.node
	ctx, cancel := context.WithTimeout(n.ctx, max(time.Until(deadline), n.config.RequestTimeout/5))
	defer cancel()
	n.metrics.readRounds.Add(1)
	for {
		changed := n.leaderChanged.Next()
		leader := n.leader()
		switch {
		case leader == "":
			refusal = n.noLeader()
		case n.roster.memberFrom.Load() == 0:
			// It would ask again after a restart, and so undo its removal. A node that
			// has been ready must be past that.
			refusal = fsm.Refuse(fsm.TryAgain, "this node is still joining the cluster")
		case leader == n.roster.id:
			point, refusal = r.readAsLeader(ctx)
		default:
			point, refusal = r.readAsFollower(ctx, leader)
		}
		if refusal == nil {
			return point, r.catchUp(ctx, leader, point)
		}
		if !pause(ctx, hedgeAfter, changed) {
			return point, refusal
		}
	}
}

func (r *reader) point() (readPoint, *fsm.Error) {
	n := r.node
	term, leading := n.leading()
	index := n.raft.CommitIndex()
	present, timed := n.now()
	if again, still := n.leading(); !leading || !still || again != term || !timed {
		return readPoint{}, fsm.Refuse(fsm.TryAgain, "no leader is established")
	}
	return readPoint{term, index, present}, nil
}

func (r *reader) readAsLeader(ctx context.Context) (readPoint, *fsm.Error) {
	point, refusal := r.point()
	if refusal == nil && !r.confirm(ctx, point.term) {
		refusal = fsm.Refuse(fsm.TryAgain, "the leader cannot reach a quorum")
	}
	return point, refusal
}

// confirm reports whether a majority of the voters, asked now, knows no later term.
func (r *reader) confirm(ctx context.Context, term uint64) bool {
	n := r.node
	all := voters(n.servers())
	others := slices.DeleteFunc(slices.Clone(all), func(id string) bool { return id == n.roster.id })
	needed := majority(len(all)) - (len(all) - len(others))
	slices.SortStableFunc(others, func(a, b string) int { return slices.Index(r.quick, b) - slices.Index(r.quick, a) })
	answers := make(chan string, len(others))
	asked := 0
	askUpTo := func(count int) {
		for ; asked < min(count, len(others)); asked++ {
			id := others[asked]
			n.workers.Go(func() { answers <- r.askTerm(id, term) })
		}
	}
	hedge := time.NewTimer(hedgeAfter)
	defer hedge.Stop()
	var confirmed []string
	askUpTo(needed)
	for failed := 0; len(confirmed) < needed; {
		select {
		case id := <-answers:
			if id != "" {
				confirmed = append(confirmed, id)
			} else if failed++; len(others)-failed < needed {
				return false
			} else {
				askUpTo(len(others))
			}
		case <-hedge.C:
			askUpTo(len(others))
		case <-ctx.Done():
			return false
		}
	}
	r.quick = confirmed
	now, leading := n.leading()
	return leading && now == term
}

// askTerm returns a voter's id if its term is no later than the one given.
func (r *reader) askTerm(id string, term uint64) string {
	n := r.node
	ctx, cancel := context.WithTimeout(n.ctx, n.config.ElectionTimeout)
	defer cancel()
	answer, err := n.callMember(ctx, id, []byte{byte(callTerm)})
	if d := codec.NewDecoder(answer); err != nil || d.Uint() > term || d.Finish() != nil {
		return ""
	}
	return id
}

// readAsFollower sends this node's term, and is answered with a readPoint.
func (r *reader) readAsFollower(ctx context.Context, leader string) (readPoint, *fsm.Error) {
	n := r.node
	ctx, cancel := n.whileLeads(ctx, leader)
	defer cancel()
	answer, err := n.callMember(ctx, leader, codec.AppendUints([]byte{byte(callReadIndex)}, n.raft.CurrentTerm()))
	d := codec.NewDecoder(answer)
	point := readPoint{d.Uint(), d.Uint(), storage.Instant(d.Uint())}
	if err == nil {
		err = d.Finish()
	}
	if refusal, ok := errors.AsType[*fsm.Error](err); ok && refusal.Code == fsm.TryAgain {
		return point, refusal
	} else if err != nil {
		return point, fsm.Refuse(fsm.TryAgain, "cannot reach the leader, %s: %v", n.roster.name(leader), err)
	}
	return point, nil
}

func (r *reader) answer(from string, request, out []byte) ([]byte, error) {
	d := codec.NewDecoder(request)
	theirTerm := d.Uint()
	if err := d.Finish(); err != nil {
		return nil, err
	}
	point, refusal := r.point()
	// The follower looked at its term after its readers had arrived, so it has
	// confirmed this leader already. Of three voters, that makes a majority.
	all := voters(r.node.servers())
	confirmed := len(all) <= 3 && theirTerm <= point.term && slices.Contains(all, from) && slices.Contains(all, r.node.roster.id)
	if refusal == nil && !confirmed {
		point, refusal = r.await()
	}
	if refusal != nil {
		return nil, refusal
	}
	return codec.AppendUints(out, point.term, point.index, uint64(point.present)), nil
}

// catchUp waits until the replica has applied a read point.
func (r *reader) catchUp(ctx context.Context, leader string, point readPoint) *fsm.Error {
	n := r.node
	for n.replica.applied.Load() < point.index {
		advanced := n.replica.advanced.Next()
		if leader == n.leader() && leader != n.roster.id && n.raft.CommitIndex() < point.index && n.raft.LastIndex() >= point.index &&
			n.raft.CurrentTerm() == point.term {
			// The leader would say so itself with its next append. What an established
			// leader has committed last is an entry of its own term.
			n.link.inject(ctx, &raft.AppendEntriesRequest{
				RPCHeader: header(leader), Term: point.term,
				PrevLogEntry: point.index, PrevLogTerm: point.term, LeaderCommitIndex: point.index,
			})
		}
		if n.replica.applied.Load() < point.index && !pause(ctx, time.Millisecond, advanced) {
			return fsm.Refuse(fsm.TryAgain, "this node is still catching up with the leader")
		}
	}
	return nil
}

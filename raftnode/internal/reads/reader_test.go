package reads

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

const (
	oneWay      = time.Millisecond
	leadersTime = storage.Instant(1234)
)

// state is what a fake node's Raft and replica show, and what its peers would answer.
type state struct {
	leader                      string
	voters                      []string
	term, last, commit, applied uint64
	joined                      bool

	peerTerms   map[string]uint64 // a peer that is missing here is silent
	leaderPoint readPoint
	asked       []string
}

// fakeNode is the Raft and the Replica of the node "a".
type fakeNode struct {
	mu       sync.Mutex
	state    state
	advanced broadcast.Signal
}

func (n *fakeNode) get() state {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.state
}

func (n *fakeNode) edit(change func(*state)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.state)
	n.advanced.Notify()
}

func (n *fakeNode) Leader() string                 { return n.get().leader }
func (n *fakeNode) LeaderChanged() <-chan struct{} { return nil }
func (n *fakeNode) Established() (uint64, bool)    { return n.get().term, n.Leader() == "a" }
func (n *fakeNode) Voters() []string               { return n.get().voters }
func (n *fakeNode) CurrentTerm() uint64            { return n.get().term }
func (n *fakeNode) CommitIndex() uint64            { return n.get().commit }
func (n *fakeNode) LastIndex() uint64              { return n.get().last }
func (n *fakeNode) Applied() uint64                { return n.get().applied }
func (n *fakeNode) Advanced() <-chan struct{}      { return n.advanced.Next() }

// call answers with what holds when the request arrives, and takes as long to return.
func (n *fakeNode) call(ctx context.Context, id string, request []byte) ([]byte, error) {
	n.edit(func(s *state) { s.asked = append(s.asked, id) })
	wait.Sleep(ctx, oneWay, nil)
	s := n.get()
	term, up := s.peerTerms[id]
	if !up {
		<-ctx.Done()
		return nil, errors.New("no answer")
	}
	wait.Sleep(ctx, oneWay, nil)
	if rpc.Kind(request[0]) == rpc.Term {
		return codec.AppendUints(nil, term), nil
	}
	return codec.AppendUints(nil, s.leaderPoint.term, s.leaderPoint.index, uint64(s.leaderPoint.present)), nil
}

// withReader runs a test on a fake clock. The node starts as the leader of three
// voters, all in term 2, with 10 entries applied.
func withReader(t *testing.T, test func(t *testing.T, r *Reader, n *fakeNode)) {
	synctest.Test(t, func(t *testing.T) {
		n := &fakeNode{state: state{
			leader: "a", voters: []string{"a", "b", "c"}, term: 2, last: 10, commit: 10, applied: 10, joined: true,
			peerTerms: map[string]uint64{"b": 2, "c": 2},
		}}
		ctx, stop := context.WithCancel(t.Context())
		r := New(ctx, Env{
			Self: "a", Raft: n, Replica: n, Call: n.call, CallLeader: n.call,
			Now:    func() (storage.Instant, bool) { return leadersTime, true },
			Joined: func() bool { return n.get().joined },
			LearnCommit: func(_ context.Context, _ string, _, index uint64) {
				n.edit(func(s *state) {
					s.commit = index
					s.applied = index
				})
			},
			NoLeader:       func() *fsm.Error { return fsm.Refuse(fsm.TryAgain, "no leader") },
			Name:           func(id string) string { return id },
			RequestTimeout: time.Second, ElectionTimeout: 100 * time.Millisecond,
		})
		var running sync.WaitGroup
		running.Go(r.Run)
		defer running.Wait()
		defer stop()
		test(t, r, n)
	})
}

func startRead(r *Reader) <-chan *fsm.Error {
	outcome := make(chan *fsm.Error, 1)
	go func() {
		_, refusal := r.Barrier()
		outcome <- refusal
	}()
	return outcome
}

func TestAReadIsAnsweredOnlyIfAMajorityOfVotersKnowsNoLaterTerm(t *testing.T) {
	five := []string{"a", "b", "c", "d", "e"}
	for name, c := range map[string]struct {
		voters    []string
		peerTerms map[string]uint64
		answered  bool
	}{
		"alone":                       {[]string{"a"}, nil, true},
		"one of two peers is silent":  {five[:3], map[string]uint64{"c": 2}, true},
		"one is in a later term":      {five[:3], map[string]uint64{"b": 3, "c": 1}, true},
		"both are in a later term":    {five[:3], map[string]uint64{"b": 3, "c": 3}, false},
		"only a non-voter answers":    {five[:3], map[string]uint64{"d": 2}, false},
		"two of five":                 {five, map[string]uint64{"e": 2}, false},
		"three of five":               {five, map[string]uint64{"d": 2, "e": 2}, true},
		"two of four":                 {five[:4], map[string]uint64{"b": 2}, false},
		"the leader is being removed": {five[1:4], map[string]uint64{"b": 2}, false},
	} {
		t.Run(name, func(t *testing.T) {
			withReader(t, func(t *testing.T, r *Reader, n *fakeNode) {
				n.edit(func(s *state) {
					s.voters = c.voters
					s.peerTerms = c.peerTerms
				})
				present, refusal := r.Barrier()
				if c.answered && (refusal != nil || present != leadersTime) || !c.answered && (refusal == nil || refusal.Code != fsm.TryAgain) {
					t.Errorf("the read gave the time %d and %v", present, refusal)
				}
			})
		})
	}
}

func TestReadSharesNoRoundThatStartedBeforeIt(t *testing.T) {
	withReader(t, func(t *testing.T, r *Reader, n *fakeNode) {
		first := startRead(r)
		time.Sleep(oneWay * 3 / 2) // a voter's confirmation is on its way back
		n.edit(func(s *state) { s.peerTerms = map[string]uint64{"b": 3, "c": 3} })
		second := startRead(r)
		if refusal := <-first; refusal != nil {
			t.Errorf("the read from before the election gave %v", refusal)
		}
		if <-second == nil {
			t.Error("the read from after the election was answered")
		}
	})
}

func TestReadsThatArriveTogetherShareARound(t *testing.T) {
	withReader(t, func(t *testing.T, r *Reader, n *fakeNode) {
		reads := []<-chan *fsm.Error{startRead(r)}
		synctest.Wait()
		for range 100 {
			reads = append(reads, startRead(r))
		}
		for _, read := range reads {
			if refusal := <-read; refusal != nil {
				t.Fatal(refusal)
			}
		}
		if asked := n.get().asked; r.Rounds() != 2 || len(asked) != 2 {
			t.Errorf("the reads took %d rounds, which asked %v", r.Rounds(), asked)
		}
	})
}

func TestTheVoterThatConfirmedLastIsAskedFirst(t *testing.T) {
	withReader(t, func(t *testing.T, r *Reader, n *fakeNode) {
		n.edit(func(s *state) { s.peerTerms = map[string]uint64{"c": 2} })
		for range 2 {
			if refusal := <-startRead(r); refusal != nil {
				t.Fatal(refusal)
			}
		}
		if asked := n.get().asked; !slices.Equal(asked, []string{"b", "c", "c"}) {
			t.Errorf("two rounds asked %v", asked)
		}
	})
}

func TestALeaderThatIsDeposedDuringARoundAnswersNoRead(t *testing.T) {
	withReader(t, func(t *testing.T, r *Reader, n *fakeNode) {
		read := startRead(r)
		time.Sleep(oneWay * 3 / 2)
		n.edit(func(s *state) { s.leader = "" })
		if <-read == nil {
			t.Error("the read was answered")
		}
	})
}

func TestAReadWaitsUntilTheCommitIndexIsApplied(t *testing.T) {
	withReader(t, func(t *testing.T, r *Reader, n *fakeNode) {
		n.edit(func(s *state) { s.applied = 9 })
		read := startRead(r)
		time.Sleep(100 * oneWay)
		if len(read) > 0 {
			t.Fatalf("the read gave %v, with an entry yet to apply", <-read)
		}
		n.edit(func(s *state) { s.applied = 10 })
		if refusal := <-read; refusal != nil {
			t.Error(refusal)
		}
	})
}

func TestAFollowerTakesTheReadIndexAsCommittedOnlyIfItHasThatEntry(t *testing.T) {
	for name, c := range map[string]struct {
		point    readPoint
		answered bool
	}{
		"it has the entry":           {readPoint{term: 2, index: 10}, true},
		"its log is shorter":         {readPoint{term: 2, index: 11}, false},
		"the leader's term is later": {readPoint{term: 3, index: 10}, false},
	} {
		t.Run(name, func(t *testing.T) {
			withReader(t, func(t *testing.T, r *Reader, n *fakeNode) {
				n.edit(func(s *state) {
					s.leader = "b"
					s.commit = 8
					s.applied = 8
					s.leaderPoint = c.point
				})
				if refusal := <-startRead(r); (refusal == nil) != c.answered {
					t.Errorf("the read gave %v, at index %d", refusal, n.Applied())
				}
			})
		})
	}
}

func TestAFollowersRequestConfirmsALeaderOnlyIfTheTwoAreAMajority(t *testing.T) {
	for name, c := range map[string]struct {
		voters    []string
		follower  string
		term      uint64
		confirmed bool
	}{
		"a voter of three":        {[]string{"a", "b", "c"}, "b", 2, true},
		"a voter in a later term": {[]string{"a", "b", "c"}, "b", 3, false},
		"a non-voter":             {[]string{"a", "b", "c"}, "d", 2, false},
		"a voter of four":         {[]string{"a", "b", "c", "d"}, "b", 2, false},
	} {
		t.Run(name, func(t *testing.T) {
			withReader(t, func(t *testing.T, r *Reader, n *fakeNode) {
				n.edit(func(s *state) {
					s.voters = c.voters
					s.peerTerms = nil
				})
				if _, err := r.AnswerReadIndex(c.follower, codec.AppendUints(nil, c.term)); (err == nil) != c.confirmed {
					t.Errorf("with no other voter in reach, the leader gave %v", err)
				}
			})
		})
	}
}

func TestANodeThatHasNotRecordedItsJoinAnswersNoRead(t *testing.T) {
	withReader(t, func(t *testing.T, r *Reader, n *fakeNode) {
		n.edit(func(s *state) { s.joined = false })
		if <-startRead(r) == nil {
			t.Error("the read was answered")
		}
	})
}

package commit

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
)

const (
	requestTimeout = time.Second
	syncTime       = 2 * time.Millisecond
)

// fakeLog stands in for a cluster. The reply to a command is the command.
type fakeLog struct {
	mu      sync.Mutex
	entries [][][]byte
	// refuse, if set, may turn a group away.
	refuse func() *fsm.Error
	// old keeps the cluster at version 1.
	old bool
}

func (l *fakeLog) setRefuse(refuse func() *fsm.Error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refuse = refuse
}

func (l *fakeLog) commit(_ context.Context, commands [][]byte, _ bool) (Result, *fsm.Error) {
	time.Sleep(syncTime)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.refuse != nil {
		if refusal := l.refuse(); refusal != nil {
			return Result{}, refusal
		}
	}
	l.entries = append(l.entries, commands)
	result := Result{Index: uint64(len(l.entries))}
	for _, command := range commands {
		result.Replies = append(result.Replies, command)
	}
	return result, nil
}

func (l *fakeLog) checkVersion(version fsm.Version) *fsm.Error {
	if l.old && version > 1 {
		return fsm.Refuse(fsm.Upgrade, "a member is old")
	}
	return nil
}

func noLeader() *fsm.Error { return fsm.Refuse(fsm.TryAgain, "no leader") }

// withCommitter runs a test on a fake clock, which moves only while all goroutines wait.
func withCommitter(t *testing.T, test func(t *testing.T, c *Committer, log *fakeLog, stop func())) {
	synctest.Test(t, func(t *testing.T) {
		log := new(fakeLog)
		ctx, cancel := context.WithCancel(t.Context())
		c := New(ctx, Env{
			Commit: log.commit, LeaderChanged: func() <-chan struct{} { return nil },
			CheckVersion: log.checkVersion, AtLatestVersion: func() bool { return !log.old },
			RequestTimeout: requestTimeout, Log: slog.New(slog.DiscardHandler),
		})
		var running sync.WaitGroup
		running.Go(c.Run)
		stop := func() {
			cancel()
			running.Wait()
		}
		defer stop()
		test(t, c, log, stop)
	})
}

func submit(l *Lane, command []byte) *Proposal {
	p := &Proposal{Commands: [][]byte{command}}
	l.Submit(p)
	return p
}

func submitBehind(l *Lane, command []byte) *Proposal {
	p := &Proposal{Commands: [][]byte{command}, Behind: true}
	l.Submit(p)
	return p
}

func wantCode(t *testing.T, what string, p *Proposal, want fsm.Code) {
	t.Helper()
	if _, refusal := p.Wait(); refusal == nil || refusal.Code != want {
		t.Errorf("%s gave %v, want %s", what, refusal, want)
	}
}

// writeInRounds has each of some writers wait for one write after another.
func writeInRounds(c *Committer, writers, rounds int) {
	var all sync.WaitGroup
	for range writers {
		all.Go(func() {
			lane := c.NewLane()
			for range rounds {
				<-submit(lane, []byte("write")).Done()
			}
		})
	}
	all.Wait()
}

func TestWritersShareEntries(t *testing.T) {
	withCommitter(t, func(t *testing.T, c *Committer, log *fakeLog, _ func()) {
		const rounds = 10
		writeInRounds(c, 20, rounds)
		// The first writer may get an entry to itself, and be one round ahead from then on.
		if len(log.entries) > rounds+1 {
			t.Errorf("%d rounds of writes took %d entries", rounds, len(log.entries))
		}
	})
}

func TestALoneWriterNeverLingers(t *testing.T) {
	withCommitter(t, func(t *testing.T, c *Committer, _ *fakeLog, _ func()) {
		writeInRounds(c, 20, 3)
		writeInRounds(c, 1, 1) // waits in vain for the others
		start := time.Now()
		writeInRounds(c, 1, 10)
		if took := time.Since(start); took != 10*syncTime {
			t.Errorf("ten writes took %v on the fake clock, and their syncs %v", took, 10*syncTime)
		}
	})
}

func TestLanesKeepTheirOrderAndEachWriteCommitsOnce(t *testing.T) {
	for seed := range uint64(20) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			withCommitter(t, func(t *testing.T, c *Committer, log *fakeLog, _ func()) {
				faults := rand.New(rand.NewPCG(seed, 0))
				log.setRefuse(func() *fsm.Error {
					if faults.IntN(4) == 0 {
						return noLeader()
					}
					return nil
				})
				const lanes = 5
				const writes = 40
				var all sync.WaitGroup
				for id := range byte(lanes) {
					all.Go(func() { writePipelined(t, c.NewLane(), id, writes, rand.New(rand.NewPCG(seed, uint64(id)+1))) })
				}
				all.Wait()
				var next [lanes]byte
				for _, command := range slices.Concat(log.entries...) {
					if command[1] != next[command[0]] {
						t.Fatalf("lane %d: write %d came where %d was due", command[0], command[1], next[command[0]])
					}
					next[command[0]]++
				}
				if slices.Min(next[:]) != writes {
					t.Errorf("the lanes committed %v writes, want %d each", next, writes)
				}
			})
		})
	}
}

// writePipelined submits commands that start with the lane's id and their number.
func writePipelined(t *testing.T, lane *Lane, id, writes byte, rng *rand.Rand) {
	var sent []*Proposal
	for n := range writes {
		padding := []int{0, 0, 0, 0, LargeGroupBytes, maxGroupBytes / 3}[rng.IntN(6)]
		sent = append(sent, submit(lane, append([]byte{id, n}, make([]byte, padding)...)))
		time.Sleep(time.Duration(rng.IntN(3)) * syncTime / 2)
	}
	for n, p := range sent {
		result, refusal := p.Wait()
		if refusal != nil || len(result.Replies) != 1 || !bytes.HasPrefix(result.Replies[0], []byte{id, byte(n)}) {
			t.Errorf("lane %d: write %d got another's reply, or %v", id, n, refusal)
		}
	}
}

func TestAGroupIsBoundedInBytes(t *testing.T) {
	withCommitter(t, func(t *testing.T, c *Committer, log *fakeLog, _ func()) {
		lane := c.NewLane()
		for range 20 {
			submit(lane, make([]byte, maxGroupBytes/4))
		}
		lane.Drain(t.Context())
		for _, entry := range log.entries {
			if len(entry) > 4 {
				t.Errorf("an entry has %d commands of a quarter of the limit", len(entry))
			}
		}
	})
}

func TestAWriteInDoubtIsNotSentAgain(t *testing.T) {
	withCommitter(t, func(t *testing.T, c *Committer, log *fakeLog, _ func()) {
		attempts := 0
		log.setRefuse(func() *fsm.Error {
			attempts++
			return UnknownOutcome(errors.New("lost"))
		})
		wantCode(t, "the write", submit(c.NewLane(), []byte("write")), fsm.Unknown)
		if attempts != 1 {
			t.Errorf("it was sent %d times", attempts)
		}
	})
}

func TestALaneRefusesAllAfterATimeoutUntilResumed(t *testing.T) {
	withCommitter(t, func(t *testing.T, c *Committer, log *fakeLog, _ func()) {
		log.setRefuse(noLeader)
		lane := c.NewLane()
		first := submit(lane, []byte("first"))
		time.Sleep(requestTimeout / 2)
		second := submit(lane, []byte("second"))
		wantCode(t, "a write without a leader", first, fsm.TryAgain)
		log.setRefuse(nil)
		wantCode(t, "the write behind it, which had time left", second, fsm.TryAgain)
		wantCode(t, "a later write", submit(lane, []byte("third")), fsm.TryAgain)
		lane.Resume()
		<-submit(lane, []byte("fourth")).Done()
		if got := fmt.Sprintf("%s", log.entries); got != "[[fourth]]" {
			t.Errorf("the log holds %s", got)
		}
	})
}

func TestAFullQueueSlowsAndThenRefuses(t *testing.T) {
	withCommitter(t, func(t *testing.T, c *Committer, log *fakeLog, _ func()) {
		log.setRefuse(noLeader)
		submitBehind(c.NewLane(), make([]byte, maxBehindBytes))
		start := time.Now()
		_, refusal := submitBehind(c.NewLane(), []byte("more")).Wait()
		if waited := time.Since(start); refusal != errOverloaded || waited != requestTimeout || c.Dropped() != 0 {
			t.Errorf("after %v on the fake clock it gave %v, and %d writes were dropped", waited, refusal, c.Dropped())
		}
	})
}

func TestStoppingAnswersEveryWriteAndCountsTheDroppedOnes(t *testing.T) {
	withCommitter(t, func(t *testing.T, c *Committer, log *fakeLog, stop func()) {
		log.setRefuse(noLeader)
		awaited := submit(c.NewLane(), []byte("awaited"))
		behind := submitBehind(c.NewLane(), []byte("behind"))
		time.Sleep(requestTimeout / 2)
		stop()
		wantCode(t, "a write that was waiting", awaited, fsm.TryAgain)
		wantCode(t, "a BEHIND write", behind, fsm.Unknown)
		wantCode(t, "a later write", submitBehind(c.NewLane(), []byte("late")), fsm.TryAgain)
		if c.Dropped() != 1 {
			t.Errorf("%d writes were counted as dropped, want 1", c.Dropped())
		}
	})
}

func TestAForwardedGroupIsNotRetriedOnTheLeader(t *testing.T) {
	withCommitter(t, func(t *testing.T, c *Committer, log *fakeLog, _ func()) {
		attempts := 0
		log.setRefuse(func() *fsm.Error {
			attempts++
			return noLeader()
		})
		tick := fsm.Command{Op: fsm.OpTick}
		_, err := c.AnswerForward(t.Context(), ForwardRequest([][]byte{tick.Append(nil)})[1:])
		if refusal, ok := errors.AsType[*fsm.Error](err); !ok || refusal.Code != fsm.TryAgain || attempts != 1 {
			t.Errorf("after %d attempts it gave %v", attempts, err)
		}
	})
}

func TestACommandOfALaterVersionJoinsNoGroupAndDisturbsNoOther(t *testing.T) {
	withCommitter(t, func(t *testing.T, c *Committer, log *fakeLog, _ func()) {
		log.old = true
		tick := (&fsm.Command{Op: fsm.OpTick}).Append(nil)
		rule := (&fsm.Command{Op: fsm.OpSetRule}).Append(nil)
		exec := (&fsm.Command{Op: fsm.OpExec, Queued: [][]byte{rule}}).Append(nil)
		lane := c.NewLane()
		submit(lane, tick)
		wantCode(t, "a rule", submit(lane, rule), fsm.Upgrade)
		wantCode(t, "a transaction with a rule", submit(lane, exec), fsm.Upgrade)
		submit(lane, tick)
		_, err := c.AnswerForward(t.Context(), ForwardRequest([][]byte{tick, rule})[1:])
		if refusal, ok := errors.AsType[*fsm.Error](err); !ok || refusal.Code != fsm.TryAgain {
			t.Errorf("a forwarded rule gave %v", err)
		}
		lane.Drain(t.Context())
		if got := slices.Concat(log.entries...); !slices.EqualFunc(got, [][]byte{tick, tick}, bytes.Equal) {
			t.Errorf("the log holds %q", got)
		}
	})
}

func TestWritersAtTheirOwnPaceHardlyLinger(t *testing.T) {
	const (
		seed   = 1
		writes = 5000
	)
	withCommitter(t, func(t *testing.T, c *Committer, _ *fakeLog, _ func()) {
		random := rand.New(rand.NewPCG(seed, 0))
		var all sync.WaitGroup
		var waited atomic.Int64
		for range writes {
			time.Sleep(time.Duration(random.ExpFloat64() * float64(syncTime) / 4))
			all.Go(func() {
				start := time.Now()
				<-submit(c.NewLane(), []byte("x")).Done()
				waited.Add(int64(time.Since(start)))
			})
		}
		all.Wait()
		// Without any lingering, a write waits for half of the group ahead, and for its own.
		const most = 3*syncTime/2 + maxLinger/10
		if mean := time.Duration(waited.Load() / writes); mean > most {
			t.Errorf("seed %d: a write took %v on average, want at most %v", seed, mean, most)
		}
	})
}

func TestWritersThatTakeAWhileToReturnStillShareAGroup(t *testing.T) {
	const (
		writers = 16
		rounds  = 200
	)
	withCommitter(t, func(t *testing.T, c *Committer, log *fakeLog, _ func()) {
		var all sync.WaitGroup
		for writer := range writers {
			all.Go(func() {
				lane := c.NewLane()
				for range rounds {
					time.Sleep(maxLinger * time.Duration(writer) / writers)
					<-submit(lane, []byte("x")).Done()
				}
			})
		}
		all.Wait()
		if groups := len(log.entries); groups > rounds+2 {
			t.Errorf("%d rounds took %d groups", rounds, groups)
		}
	})
}

func TestLingerWhoseWritesExpiredHoldsUpNoLaterOne(t *testing.T) {
	withCommitter(t, func(t *testing.T, c *Committer, _ *fakeLog, _ func()) {
		c.mu.Lock()
		c.linger.expect(5)
		c.mu.Unlock()
		expired := submit(c.NewLane(), []byte("lingers"))
		synctest.Wait()
		c.mu.Lock()
		expired.deadline = time.Time{}
		c.expire(noLeader()) // as the refusal of another group does
		c.mu.Unlock()
		wantCode(t, "the expired write", expired, fsm.TryAgain)
		time.Sleep(2 * maxLinger)
		select {
		case <-submit(c.NewLane(), []byte("next")).Done():
		case <-time.After(requestTimeout):
			t.Error("the next write was never sent")
		}
	})
}

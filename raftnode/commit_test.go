package raftnode

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/commit"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/storage"
)

func unhurried(c *Config) { c.RequestTimeout = testTimeout }

func propose(l *Lane, behind bool, command *fsm.Command) *commit.Proposal {
	p := &Proposal{Commands: [][]byte{command.Append(nil)}, Behind: behind}
	l.Submit(p)
	return &p.submitted
}

func refusalOf(p *commit.Proposal) *fsm.Error {
	_, refusal := p.Wait()
	return refusal
}

func TestWriteThatMayYetCommitIsUnknown(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.block(apart(c.nodes[0]))
	wantCode(t, "a write without a quorum", refusalOf(c.nodes[0].commits.Submit(insert(1, 0))), fsm.Unknown)
	wantCode(t, "a write that cannot reach the leader", refusalOf(c.nodes[1].commits.Submit(insert(2, 0))), fsm.TryAgain)
	c.block(nil)
	c.write(c.nodes[0], insert(3, 0))
	c.converge(1, 3)
}

func TestWriteIsUnknownWhenItsLeaderIsDeposed(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, unhurried)
	old := c.nodes[0]
	index := c.nodes[0].link.Raft.LastIndex() + 1
	c.depose()
	p := old.commits.Submit(insert(2, 0))
	eventually(t, "the entry is in the log", func() bool { return old.link.Raft.LastIndex() == index })
	c.block(nil)
	wantCode(t, "the write", refusalOf(p), fsm.Unknown)
	c.converge(1)
}

func TestForwardedWriteIsNotSentAgainWhenItsAnswerIsLost(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, unhurried)
	c.setDelay(func(r route) error {
		if r.call == rpc.Forward {
			return errors.New("connection reset")
		}
		return nil
	})
	last := c.nodes[0].link.Raft.LastIndex()
	wantCode(t, "the write", refusalOf(c.nodes[1].commits.Submit(insert(1, 0))), fsm.Unknown)
	c.converge(1)
	if c.nodes[0].link.Raft.LastIndex() != last+1 {
		t.Errorf("one write took %d entries", c.nodes[0].link.Raft.LastIndex()-last)
	}
}

func TestLaneKeepsItsOrderAcrossHandovers(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, unhurried)
	var writers sync.WaitGroup
	stop := newGate(t)
	for _, n := range slices.Concat(c.nodes, c.nodes) {
		writers.Go(func() {
			lane := n.NewLane()
			for !isClosed(stop.opened) {
				var sent []*commit.Proposal
				for i := range 30 {
					// Large ones make groups overlap.
					sent = append(sent, propose(lane, false, insert(1, i%10/9*commit.LargeGroupBytes)))
				}
				var index uint64
				for _, p := range sent {
					result, refusal := p.Wait()
					if refusal != nil || result.Index < index {
						t.Errorf("a write after one at index %d went to %d (%v)", index, result.Index, refusal)
						return
					}
					index = result.Index
				}
			}
		})
	}
	for _, next := range []*Node{c.nodes[1], c.nodes[2], c.nodes[0]} {
		if refusal := next.Transfer(t.Context(), next.config.Name); refusal != nil {
			t.Errorf("handover to %s: %v", next.config.Name, refusal)
		}
		c.write(next, insert(1, 0))
	}
	stop.open()
	writers.Wait()
}

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

func TestLaneRefusesAllAfterATryAgainUntilResumed(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	follower := c.nodes[1]
	lane := follower.NewLane()
	c.block(apart(follower))
	for _, p := range []*commit.Proposal{propose(lane, false, insert(1, 0)), propose(lane, true, insert(2, 0)), propose(lane, false, insert(3, 0))} {
		wantCode(t, "a write without a leader", refusalOf(p), fsm.TryAgain)
	}
	c.block(nil)
	c.write(follower, insert(4, 0))
	wantCode(t, "a later write of the same lane", refusalOf(propose(lane, false, insert(5, 0))), fsm.TryAgain)
	lane.Resume()
	propose(lane, true, insert(6, 0))
	eventually(t, "the lane writes again", func() bool { return len(c.contents(follower)) > 1 })
	c.converge(4, 6)
}

func TestWritersShareAnEntry(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, unhurried)
	n := c.nodes[0]
	disk := c.hangDisk(n)
	last := n.link.Raft.LastIndex()
	var crowd []*commit.Proposal
	for stamp := range uint64(20) {
		crowd = append(crowd, n.commits.Submit(insert(stamp, 0)))
	}
	disk.open()
	for _, p := range crowd {
		<-p.Done()
	}
	if entries := n.link.Raft.LastIndex() - last; entries > 2 {
		t.Errorf("20 writers took %d entries", entries)
	}
}

func TestCloseCommitsBehindWrites(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, unhurried)
	follower := c.nodes[1]
	c.block(apart(follower))
	lane := follower.NewLane()
	want, commands := span(1, 200, 10)
	for _, command := range commands {
		propose(lane, true, command)
	}
	closed := make(chan error)
	go func() { closed <- follower.Close() }()
	c.read(c.nodes[0])
	c.block(nil)
	must(t, <-closed)
	if got := c.read(c.nodes[0]); !slices.Equal(got, want) || follower.Status().BehindDropped != 0 {
		t.Errorf("%d of %d writes arrived, and %d were counted as dropped", len(got), len(want), follower.Status().BehindDropped)
	}
}

func TestEveryDroppedBehindWriteIsCounted(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, func(config *Config) { config.RequestTimeout = 100 * time.Millisecond })
	follower := c.nodes[1]
	lane := follower.NewLane()
	wantDropped := func(when string, want uint64) {
		t.Helper()
		if got := follower.Status().BehindDropped; got != want {
			t.Errorf("%s: %d writes are counted as dropped, want %d", when, got, want)
		}
	}
	invalid := insert(1, 0)
	invalid.Entries[0].Stamp = fsm.Stamp{Kind: fsm.StampNegative, Bits: 1 << 63}
	<-propose(lane, true, invalid).Done()
	wantDropped("after one that the machine refused", 1)
	c.block(apart(follower))
	<-propose(lane, true, insert(2, 0)).Done()
	wantDropped("after one that found no leader", 2)
	propose(lane, true, insert(3, 0))
	propose(lane, true, insert(4, 0))
	must(t, follower.Close())
	wantDropped("after closing without a leader", 4)
	wantCode(t, "a write after Close", refusalOf(propose(lane, true, insert(5, 0))), fsm.TryAgain)
	wantDropped("after one that was never accepted", 4)
}

func TestEntryExpiresWithoutAnyWrite(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	brief := insert(1, 0)
	brief.TTL = 50 * time.Millisecond
	c.write(c.nodes[0], brief)
	eventually(t, "nothing is due", func() bool { return c.nodes[0].Machine().NextDue() == storage.Never })
	c.converge()
}

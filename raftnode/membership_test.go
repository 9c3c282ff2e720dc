package raftnode

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
)

// join starts the node after the founders, for the first time or again.
func (c *cluster) join(tune ...func(*Config)) *Node {
	return c.start(len(c.base.Founders), append(tune, func(config *Config) {
		config.Founders = nil
		config.Seeds = func(context.Context) ([]string, error) { return []string{"n0"}, nil }
	})...)
}

// remove has the first node remove another, which may then stop.
func (c *cluster) remove(n *Node) {
	c.nodes[slices.Index(c.nodes, n)] = nil
	c.t.Cleanup(func() { c.kill(n) })
	eventually(c.t, n.config.Name+" is removed", func() bool {
		_ = c.nodes[0].Remove(c.t.Context(), n.members.ID()) // it can be in doubt
		return !lists(c.nodes[0].link.Replica.Configuration().Servers, n)
	})
}

func lists(servers link.Servers, n *Node) bool { return servers.Contains(n.members.ID()) }

func votes(leader, n *Node) bool { return slices.Contains(leader.link.Raft.Voters(), n.members.ID()) }

func TestNewcomerGetsNoVoteUntilItHasCaughtUp(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	leader := c.nodes[0]
	c.block(func(r route) bool { return r.stream != "" })
	newcomer := c.join()
	eventually(t, "it is a member", func() bool { return len(leader.link.Raft.Servers()) == 2 })
	if leader.Promote(t.Context(), newcomer.members.ID()) == nil || votes(leader, newcomer) {
		t.Fatal("a member without any log got a vote")
	}
	c.write(leader, insert(1, 0))
	c.block(nil)
	eventually(t, "it votes", func() bool { return votes(leader, newcomer) })
	c.converge(1)
}

// A change shows in the configuration only once the leader has stored it, which on
// a slow disk is after its request has timed out. The next request must not be judged
// by the configuration before it.

func TestRepeatedJoinDoesNotMeetItself(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	disk := c.hangDisk(leader)
	index := leader.link.Raft.LastIndex() + 1
	newcomer := c.join()
	eventually(t, "the first join waits for the disk", func() bool {
		_, last := leader.data.Logs.Bounds()
		return last == index
	})
	// The leader asks the newcomer about itself as part of each join.
	answers := c.hold(func(r route) bool { return r.call == rpc.Poll && r.from != newcomer.config.PeerAddr })
	time.Sleep(2 * leader.config.RequestTimeout) // in which the newcomer asks again
	disk.open()
	eventually(t, "it is a member", func() bool { return len(leader.link.Raft.Servers()) == 4 })
	answers.open()
	eventually(t, "it votes", func() bool {
		must(t, newcomer.Err())
		return votes(leader, newcomer)
	})
}

func TestRemovalIsNotJudgedWithoutTheOneBeforeIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 4, func(config *Config) { config.RequestTimeout = 3 * time.Second })
	leader := c.nodes[0]
	c.kill(c.nodes[3])
	defer c.kill(c.nodes[1]) // which stops when it hears of its removal
	c.nodes[1] = nil
	disk := c.hangDisk(leader)
	wantCode(t, "a removal that waits for the disk", leader.Remove(t.Context(), "n1"), fsm.Unknown)
	// Either removal leaves a quorum, and the two together leave none.
	time.AfterFunc(leader.config.RequestTimeout/4, disk.open)
	if leader.Remove(t.Context(), "n2") == nil {
		t.Error("the second removal was accepted")
	}
	disk.open()
	c.write(leader, insert(1, 0))
}

func TestSilentVoterCountsForNoQuorum(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	silent := c.nodes[1].config.PeerAddr
	leader.changer.Poller.PollAll(t.Context())
	c.setDelay(func(r route) error {
		if r.to == silent && r.call == rpc.Poll {
			time.Sleep(leader.config.RequestTimeout) // so that the request ends before the poll does
		}
		return nil
	})
	refusal := leader.Remove(t.Context(), "n2")
	c.write(leader, insert(1, 0)) // behind any change that Raft was given
	if refusal == nil || len(leader.link.Raft.Servers()) != 3 {
		t.Errorf("the removal gave %v, and the members are %v", refusal, leader.link.Raft.Servers())
	}
}

func TestNewcomerReplacesAFormerSelfThatIsSilent(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, func(config *Config) { config.RequestTimeout = 3 * time.Second })
	c.kill(c.nodes[2])
	c.nodes[2] = nil
	c.silence("n2")
	newcomer := c.join(func(config *Config) { config.Name = "n2" })
	eventually(t, "it votes", func() bool { return votes(c.nodes[0], newcomer) })
}

func TestNewcomerJoinsAgainIfItsEntryIsLost(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	old := c.nodes[0]
	c.block(func(r route) bool { return r.stream != "" && r.to != "n3" })
	newcomer := c.join(timedElections)
	eventually(t, "the newcomer alone has its entry", func() bool { return lists(newcomer.link.Raft.Servers(), newcomer) })
	c.kill(old)
	c.block(nil)
	c.elect(c.nodes[1])
	eventually(t, "it votes", func() bool { return votes(c.nodes[1], newcomer) })
}

func TestNewcomerThatIsRemovedBeforeItHasAnyLogStops(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.block(func(r route) bool { return r.stream != "" && r.to == "n3" })
	newcomer := c.join()
	eventually(t, "it is admitted", func() bool { return newcomer.members.Joined() })
	c.remove(newcomer)
	eventually(t, "it stops", func() bool { return errors.Is(newcomer.Err(), ErrRemoved) })
	if lists(c.nodes[0].link.Raft.Servers(), newcomer) {
		t.Error("it has joined again")
	}
}

func TestRemovalOutlastsTheRestartOfANewcomerWithoutAnyLog(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.block(func(r route) bool { return r.stream != "" && r.to == "n3" })
	newcomer := c.join()
	eventually(t, "it is admitted", func() bool { return newcomer.members.Joined() })
	c.kill(newcomer)
	c.remove(newcomer)
	c.block(nil)
	newcomer = c.join()
	c.nodes[3] = nil // since it is to fail
	defer c.kill(newcomer)
	eventually(t, "it stops", func() bool { return errors.Is(newcomer.Err(), ErrRemoved) })
	if lists(c.nodes[0].link.Raft.Servers(), newcomer) {
		t.Error("it has joined again")
	}
}

// loseAnswers keeps a node from hearing what the leader makes of its requests.
func (c *cluster) loseAnswers(addr string) {
	c.setDelay(func(r route) error {
		if r.from == addr && r.call == rpc.Change {
			return errors.New("lost")
		}
		return nil
	})
}

func TestNewcomerIsNotReadyUntilItKnowsThatItHasJoined(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	c.loseAnswers("n1")
	newcomer := c.join()
	eventually(t, "it has caught up", func() bool { return lists(newcomer.link.Replica.Configuration().Servers, newcomer) })
	_, refusal := newcomer.Barrier()
	wantCode(t, "a read", refusal, fsm.TryAgain)
	c.setDelay(nil)
	c.read(newcomer)
}

// The newcomer never learns of its first membership. It catches up through the
// configurations of that, and hears of its removal from a follower that lags.
func TestSecondJoinIsNotEndedByTheRemovalBeforeIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	laggard := c.nodes[2]
	c.block(func(r route) bool { return r.stream != "" && r.to == "n3" })
	c.loseAnswers("n3")
	newcomer := c.join()
	eventually(t, "it is admitted", func() bool { return lists(leader.link.Replica.Configuration().Servers, newcomer) })
	c.kill(newcomer)
	c.setDelay(nil)
	c.write(leader, insert(1, 0))
	c.forget(leader)
	c.remove(newcomer)
	c.read(laggard)
	c.block(func(r route) bool { return r.stream != "" && r.to == laggard.config.PeerAddr })
	var again atomic.Pointer[Node]
	rest := c.hold(func(r route) bool {
		return r.stream == link.RaftStream && r.to == "n3" && again.Load() != nil && again.Load().link.Replica.Applied() > 0
	})
	newcomer = c.join()
	again.Store(newcomer)
	eventually(t, "it has the snapshot", func() bool { return newcomer.link.Replica.Applied() > 0 })
	time.Sleep(4 * wait.RetryInterval) // for it to draw its conclusions
	newcomer.changer.Poller.HandleReport(laggard.changer.Poller.Report())
	must(t, newcomer.Err())
	rest.open()
	eventually(t, "it votes", func() bool { return votes(leader, newcomer) })
}

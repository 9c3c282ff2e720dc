package raftnode

import (
	"slices"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
)

// A change shows in the configuration only once the leader has stored it, which on
// a slow disk is after its order has timed out. The next order must not be judged
// by the configuration before it.

func TestRepeatedJoinDoesNotMeetItself(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	leader := c.nodes[0]
	disk, index := c.hangDisk(leader), leader.raft.LastIndex()+1
	newcomer := c.join()
	eventually(t, "the first join waits for the disk", func() bool {
		_, last := leader.logs.Bounds()
		return last == index
	})
	// The leader asks the newcomer about itself as part of each join.
	answers := c.hold(func(r route) bool { return r.call == callPoll && r.from != newcomer.config.PeerAddr })
	time.Sleep(2 * leader.config.RequestTimeout) // in which the newcomer orders again
	disk.open()
	eventually(t, "it is a member", func() bool { return len(leader.servers()) == 4 })
	answers.open()
	eventually(t, "it votes", func() bool {
		must(t, newcomer.Err())
		return slices.Contains(voters(leader.servers()), newcomer.roster.id)
	})
}

func TestRemovalIsNotJudgedWithoutTheOneBeforeIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 4)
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

package jepsen

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/hooks"
)

// Of a slow clock and a true one, either may be right until the third is heard.
func TestSlowClockAtARestartDoesNotShortenTTLs(t *testing.T) {
	t.Parallel()
	const slowBy = 2 * time.Second
	b := newTestbed(t, server(t), 3, seed())
	for _, n := range b.members {
		b.kill(n)
	}
	time.Sleep(slowBy) // so that the replicated clock does not give the slow one away
	b.impair(b.members[:1], hooks.ClockRead, func(s *hooks.Settings) { s.ClockOffset = -slowBy })
	b.start(b.members[0])
	b.start(b.members[1])
	n := b.members[1]
	var sent time.Time
	write := func() error {
		sent = time.Now()
		_, err := n.Try("TLOG", "INS", "log", "value", "1")
		return err
	}
	// A leader that guesses takes a write well before the third node is back.
	err := write()
	deadline := time.Now().Add(4 * time.Second)
	for err != nil && time.Now().Before(deadline) {
		time.Sleep(20 * time.Millisecond)
		err = write()
	}
	if err != nil {
		b.start(b.members[2])
		cluster.Eventually(t, "a write", write)
	}
	instant := time.UnixMilli(n.Do("TX", "RANGE", "1", "2").Elements[0].Elements[1].Int)
	if early := sent.Sub(instant); early > slowBy/2 {
		t.Errorf("the write is stamped %v before it was sent", early)
	}
}

// After a restart of three voters out of five, the leader knows only their clocks.
// Two wrong ones are most of those, but still a minority of the cluster.
func TestTwoWrongClocksOfFiveDoNotMoveTheClusterClock(t *testing.T) {
	for name, offset := range map[string]time.Duration{"ahead": time.Hour, "behind": -time.Hour} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := newTestbed(t, server(t), 5, seed())
			b.members[0].Do("TLOG", "INS", "log", "before", "1")
			for _, n := range b.members {
				b.kill(n)
			}
			restarted := time.Now()
			b.impair(b.members[:2], hooks.ClockRead, func(s *hooks.Settings) { s.ClockOffset = offset })
			for _, n := range b.members[:3] {
				b.start(n)
			}
			n := b.members[0]
			cluster.Eventually(t, "a write", func() error {
				_, err := n.Try("TLOG", "INS", "log", "after", "2")
				return err
			})
			instant := time.UnixMilli(n.Do("TX", "RANGE", "2", "3").Elements[0].Elements[1].Int)
			if instant.Before(restarted) || instant.After(time.Now().Add(time.Second)) {
				t.Errorf("a write between %v and %v is stamped %v", restarted, time.Now(), instant)
			}
		})
	}
}

// An empty node cannot enter a cluster without writing that down.
func TestWipedNodeOnAFullDiskEndsAndJoinsOnceThereIsSpace(t *testing.T) {
	t.Parallel()
	b := newTestbed(t, server(t), 3, seed())
	nodes := b.leaderFirst()
	others := nodes[:2]
	n := nodes[2]
	b.kill(n)
	cluster.Must(t, os.RemoveAll(n.Dir))
	b.disconnect([]*node{n}, others)
	b.start(n)
	cluster.Eventually(t, "the empty node to listen", func() error {
		_, err := n.Try("PING")
		return err
	})
	b.fillDisks([]*node{n})
	b.reconnect([]*node{n}, others)
	if !poll(cluster.Patience, func() bool { return !n.Running() }) || !strings.Contains(n.Log(), "no space left") {
		t.Fatalf("%s has not ended for lack of space", n)
	}
	b.heal()
	b.await(recovers, b.checkMembers)
	b.requireNoViolations()
}

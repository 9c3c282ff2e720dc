package integration

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestShuffledLoadReadsBackInOrderAfterAllAreKilled(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, small...)
	const count = 14_000
	commands := make([][]string, count)
	want := make([]string, count)
	for i, ts := range seeded(t).Perm(count) {
		line := fmt.Sprintf("request %d from 10.0.%d.%d took %d ms", i, i%7, i%251, i%90)
		commands[i] = []string{"TLOG", "INS", "lines", line, itoa(ts)}
		want[ts] = fmt.Sprintf("[%s %d]", line, ts)
	}
	load(t, c.Followers()[0], commands)
	expect(t, c.Nodes, fmt.Sprint(want), "TLOG", "RANGE", "lines", "-", "+")
	for _, node := range c.Nodes {
		node.Kill()
	}
	c.StartAll()
	expect(t, c.Nodes, fmt.Sprint(want), "TLOG", "RANGE", "lines", "-", "+")
}

func TestAckedWritesSurviveTheLeader(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, small...)
	var acked, refused sync.Map
	var next, successes atomic.Int64
	var stop atomic.Bool
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stop.Store(true)
	for _, node := range slices.Repeat(c.Nodes, 3) {
		conn := node.Dial()
		writers.Go(func() {
			for !stop.Load() {
				ts := next.Add(1)
				switch _, err := conn.Try("TLOG", "INS", "k", "v", fmt.Sprint(ts)); {
				case err == nil:
					acked.Store(ts, true)
					successes.Add(1)
				case strings.HasPrefix(err.Error(), "TRYAGAIN"):
					refused.Store(ts, true)
				case !strings.HasPrefix(err.Error(), "UNKNOWN"):
					return // its node was killed
				}
			}
		})
	}
	progress := func() {
		goal := successes.Load() + 300
		cluster.Eventually(t, "writes", func() error {
			if n := successes.Load(); n < goal {
				return fmt.Errorf("only %d of %d", n, goal)
			}
			return nil
		})
	}
	progress()
	c.Leader().Kill()
	progress()
	stop.Store(true)
	writers.Wait()
	for _, entry := range c.Leader().Do("TLOG", "GET", "k").Elements {
		acked.Delete(entry.Elements[1].Int)
		if _, found := refused.Load(entry.Elements[1].Int); found {
			t.Errorf("the refused write %d took effect", entry.Elements[1].Int)
		}
	}
	for ts := range acked.Range {
		t.Errorf("the acknowledged write %d is lost", ts)
	}
}

func TestNoSuccessWithoutAQuorum(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, append(small, "--request-timeout", "1s")...)
	await(t, c.Leader(), "OK", "TLOG", "INS", "k", "before", "1")
	alone := c.Leader()
	others := c.Followers()
	for _, node := range others {
		node.Kill()
	}
	conn := alone.Dial()
	if _, err := conn.Try("TLOG", "GET", "k"); err == nil || !strings.HasPrefix(err.Error(), "TRYAGAIN") {
		t.Errorf("a read got %v", err)
	}
	await(t, alone, "[[before 1]]", "TLOG", "GET", "k", "STALE")
	cluster.Eventually(t, "the leader to give up", func() error {
		if state := alone.Info()["raft_state"]; state == "leader" {
			return fmt.Errorf("it is the %s", state)
		}
		return nil
	})
	// Everything behind the refused write is refused too, or a client that sends the
	// pipeline again would find part of it done.
	replies := pipeline(t, conn, [][]string{
		{"TLOG", "INS", "k", "refused", "2"},
		{"TLOG", "ADD", "k", "BEHIND", "ENTRIES", "refused", "3"},
		{"TLOG", "GET", "k", "STALE"},
		{"MULTI"}, {"TLOG", "INS", "k", "refused", "4"}, {"EXEC"},
	})
	if !slices.EqualFunc(replies, []string{"-TRYAGAIN", "-TRYAGAIN", "-TRYAGAIN", "OK", "QUEUED", "-TRYAGAIN"}, strings.HasPrefix) {
		t.Errorf("got %q", replies)
	}
	c.StartAll()
	play(t, conn, "TLOG INS k after 5 => OK\nTLOG GET k => [[after 5] [before 1]]")
}

func TestReadWaitsForABehindWriteThatOutlastsARefusal(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 2, append(small, "--request-timeout", "1s")...)
	node := c.Followers()[0]
	c.Leader().Kill()
	cluster.Eventually(t, "the leader to be missed", func() error {
		if leader := node.Info()["raft_leader"]; leader != "" {
			return fmt.Errorf("it is %s", leader)
		}
		return nil
	})
	conn := node.Dial()
	replies := pipeline(t, conn, [][]string{
		{"TLOG", "ADD", "k", "BEHIND", "ENTRIES", "v", "1"},
		{"TLOG", "INS", "k", "refused", "2"},
		{"TLOG", "ADD", "k", "BEHIND", "ENTRIES", "refused", "3"},
	})
	if !slices.EqualFunc(replies, []string{"ACCEPTED", "-TRYAGAIN", "-TRYAGAIN"}, strings.HasPrefix) {
		t.Fatalf("got %q", replies)
	}
	if _, err := conn.Try("TLOG", "SIZE", "k", "STALE"); err == nil || !strings.Contains(err.Error(), "BEHIND") {
		t.Errorf("a read behind the write got %v", err)
	}
}

func TestFollowerCatchesUpBySnapshot(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, small...)
	var commands [][]string
	for ts := range 3000 {
		commands = append(commands, []string{"TLOG", "INS", "k", "an entry of some length", itoa(ts)})
	}
	load(t, c.Leader(), commands)
	late := catchUpBySnapshot(t, c, func(leader *cluster.Node) {
		leader.Do("NODE", "COMPACT") // so that the deletes stay tombstones over L1
		play(t, leader.Dial(), `
			TLOG DELRANGE k 1000 2999 => OK
			TLOG INS k again 2000 => OK
			TLOG TRIMAT k 999 => OK
			TLOG TRIMAT empty 7 => OK`)
	})
	for range 2 {
		play(t, late.Dial(), `
			TLOG INS k below 5 => OK
			TLOG RANGE k - + => [[an entry of some length 999] [again 2000] [an entry of some length 2999]]
			TLOG CUTOFF k => 999
			TLOG CUTOFF empty => 7`)
		late.Kill()
		c.StartAll()
	}
	cluster.Succeed(t, "verify", "--addr", late.Addr)
}

func TestTerminatedLeaderHandsOverAndDrains(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, small...)
	leader := c.Leader()
	commands := make([][]string, 5000)
	for ts := range commands {
		commands[ts] = []string{"TLOG", "ADD", "k", "BEHIND", "ENTRIES", "v", itoa(ts)}
	}
	load(t, leader, commands)
	leader.Signal(syscall.SIGTERM)
	if code := leader.Wait(); code != 0 {
		t.Fatalf("exit code %d", code)
	}
	// It saw its successor before it went, so nobody had to wait for a timeout.
	if log := leader.Log(); !strings.Contains(log[strings.LastIndex(log, "new leader"):], "name="+c.Leader().Name) {
		t.Error("it stopped without handing over")
	}
	expect(t, c.Running(), "5000", "TLOG", "SIZE", "k")
}

func TestDroppedBehindWritesAreCounted(t *testing.T) {
	t.Parallel()
	node := cluster.Start(t, 1, small...).Nodes[0]
	play(t, node.Dial(), `
		TLOG ADD k BEHIND ENTRIES unsigned -1 => ACCEPTED
		TLOG ADD k BEHIND ENTRIES v 1 => ACCEPTED
		TLOG SIZE k => 1`)
	if dropped := node.Figure("behind_dropped"); dropped != 1 {
		t.Errorf("%d were counted as dropped", dropped)
	}
}

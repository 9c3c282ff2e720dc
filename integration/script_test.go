package integration

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// small makes flushes, compactions and snapshots happen within a short test.
var small = []string{
	"--memtable-size", "64KiB", "--page-size", "4KiB", "--snapshot-size", "128KiB",
	"--l0-limit", "3", "--min-free", "1MiB",
}

// seeded returns a generator whose seed the test prints if it fails.
func seeded(t *testing.T) *rand.Rand {
	seed := uint64(time.Now().UnixNano())
	t.Logf("seed %d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func itoa(n int) string { return strconv.Itoa(n) }

// play runs a script of lines such as "TLOG SIZE k => 0" on one connection. A reply
// that ends in ... is a prefix.
func play(t *testing.T, conn *cluster.Conn, script string) {
	t.Helper()
	for line := range strings.Lines(strings.TrimSpace(script)) {
		command, want, found := strings.Cut(strings.TrimSpace(line), " => ")
		if !found {
			continue
		}
		cluster.Must(t, conn.Send(cluster.Encode(nil, strings.Fields(command)...)))
		reply, err := conn.Receive()
		cluster.Must(t, err)
		got := cluster.Show(reply)
		if prefix, open := strings.CutSuffix(want, "..."); got != want && (!open || !strings.HasPrefix(got, prefix)) {
			t.Errorf("%s\n got %s\nwant %s", command, got, want)
		}
	}
}

// pipeline sends commands without waiting, and returns their replies.
func pipeline(t *testing.T, conn *cluster.Conn, commands [][]string) (replies []string) {
	t.Helper()
	var data []byte
	for _, command := range commands {
		data = cluster.Encode(data, command...)
	}
	sent := make(chan error, 1)
	go func() { sent <- conn.Send(data) }()
	for range commands {
		reply, err := conn.Receive()
		cluster.Must(t, err)
		replies = append(replies, cluster.Show(reply))
	}
	cluster.Must(t, <-sent)
	return replies
}

// load pipelines writes, all of which must succeed.
func load(t *testing.T, node *cluster.Node, commands [][]string) {
	t.Helper()
	for i, reply := range pipeline(t, node.Dial(), commands) {
		if strings.HasPrefix(reply, "-") {
			t.Fatalf("%.100v: %s", commands[i], reply)
		}
	}
}

// expect checks one command's reply on each node.
func expect(t *testing.T, nodes []*cluster.Node, want string, args ...string) {
	t.Helper()
	for _, node := range nodes {
		if got := cluster.Show(node.Do(args...)); got != want {
			t.Fatalf("%v on %s:\n got %.500s\nwant %.500s", args, node.Name, got, want)
		}
	}
}

// await polls until a command has a reply.
func await(t *testing.T, node *cluster.Node, want string, args ...string) {
	t.Helper()
	cluster.Eventually(t, fmt.Sprint(args, " to give ", want), func() error {
		reply, err := node.Try(args...)
		if got := cluster.Show(reply); got != want {
			return errors.Join(fmt.Errorf("got %.200s", got), err)
		}
		return nil
	})
}

// awaitFigure polls until a field of INFO passes a check.
func awaitFigure(t *testing.T, node *cluster.Node, name string, ok func(int64) bool) {
	t.Helper()
	cluster.Eventually(t, name+" of "+node.Name, func() error {
		if figure := node.Figure(name); !ok(figure) {
			return fmt.Errorf("it is %d", figure)
		}
		return nil
	})
}

// failOver kills the leader, and starts it again once another has taken over.
func failOver(c *cluster.Cluster) {
	old := c.Leader()
	old.Kill()
	c.Leader()
	old.Start()
	old.AwaitReady()
}

// catchUpBySnapshot stops a follower while some work is done and the others' logs are
// truncated, and checks that it then catches up by a snapshot.
func catchUpBySnapshot(t *testing.T, c *cluster.Cluster, work func(leader *cluster.Node)) *cluster.Node {
	t.Helper()
	late := c.Followers()[0]
	late.Kill()
	leader := c.Leader()
	work(leader)
	for range 20 { // more entries than the one append that the leader keeps trying
		leader.Do("ONCE", "NEW")
	}
	cluster.Eventually(t, "the logs to be truncated", func() error {
		for _, node := range c.Running() {
			node.Do("NODE", "SNAPSHOT")
			if node.Figure("raft_log_bytes") > 1000 {
				return fmt.Errorf("%s still holds its log", node.Name)
			}
		}
		return nil
	})
	late.Start()
	late.AwaitReady()
	if installed := late.Figure("snapshots_installed"); installed == 0 {
		t.Fatalf("%s caught up without a snapshot", late.Name)
	}
	return late
}

package integration

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/transport/resp"
)

func TestRetryUnderOnceChangesNothing(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, small...)
	leader := c.Leader()
	writer := cluster.Show(leader.Do("ONCE", "NEW"))
	play(t, leader.Dial(), `
		TLOG ADD trimmed ENTRIES a 1 b 2 => [1 2]
		TLOG ADD deleted ENTRIES a 1 => [2 1]
		TLOG CREATE twice DUPLICATES => OK`)
	attempts := []string{"1 TLOG TRIM trimmed 1", "3 TLOG DELRANGE deleted - +", "2 TLOG ADD twice ENTRIES a 1"}
	for i, attempt := range attempts {
		lost := leader.Dial()
		cluster.Must(t, lost.Send([]byte("ONCE "+writer+" "+attempt+"\r\n")))
		await(t, leader, itoa(4+i), "TX", "NOW")
		lost.Close() // with its reply unread
	}
	play(t, leader.Dial(), "TLOG INS trimmed c 3 => OK\nTLOG INS deleted b 2 => OK")
	retry := func(node *cluster.Node) {
		play(t, node.Dial(), fmt.Sprintf(`
			ONCE %[1]s %[2]s => OK
			ONCE %[1]s %[3]s => OK
			ONCE %[1]s %[4]s => [6 1]
			TLOG GET trimmed => [[c 3] [b 2]]
			TLOG GET deleted => [[b 2]]
			TLOG GET twice => [[a 1]]
			TX NOW => 8`, writer, attempts[0], attempts[1], attempts[2]))
	}
	leader.Kill()
	retry(c.Leader())
	c.StartAll()
	retry(catchUpBySnapshot(t, c, func(*cluster.Node) {}))
}

func TestCountersLoseNoUpdate(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, small...)
	const (
		workers    = 6
		increments = 15
	)
	// Each returns the commands that guard a write, having read the counter's state.
	for name, guard := range map[string]func(conn *cluster.Conn) ([]string, error){
		"expect": func(conn *cluster.Conn) ([]string, error) {
			info, err := conn.Try("TLOG", "INFO", "expect")
			return []string{"TLOG", "EXPECT", "expect", cluster.Show(info.Field("version"))}, err
		},
		"watch": func(conn *cluster.Conn) ([]string, error) {
			_, err := conn.Try("WATCH", "watch")
			return []string{"TLOG", "SIZE", "watch"}, err
		},
	} {
		var running sync.WaitGroup
		for _, node := range slices.Repeat(c.Nodes, workers/3) {
			conn := node.Dial()
			running.Go(func() {
				done := 0
				for done < increments {
					won, err := increment(conn, name, guard)
					if err != nil {
						t.Errorf("%s: %v", name, err)
						return
					}
					if won {
						done++
					}
				}
			})
		}
		running.Wait()
		expect(t, c.Nodes, fmt.Sprintf("[[count %d]]", workers*increments), "TLOG", "GET", name)
	}
}

// increment raises a counter, which is the timestamp of its log's only entry.
func increment(conn *cluster.Conn, key string, guard func(*cluster.Conn) ([]string, error)) (won bool, err error) {
	check, err := guard(conn)
	if err != nil {
		return false, err
	}
	reply, err := conn.Try("TLOG", "GET", key)
	var count int64
	for _, entry := range reply.Elements {
		count = entry.Elements[1].Int
	}
	for _, command := range [][]string{
		{"MULTI"},
		check,
		{"TLOG", "DROP", key},
		{"TLOG", "INS", key, "count", fmt.Sprint(count + 1)},
		{"EXEC"},
	} {
		if err == nil {
			reply, err = conn.Try(command...)
		}
	}
	if err != nil && strings.HasPrefix(err.Error(), "CONFLICT") {
		return false, nil
	}
	return reply.Kind == resp.ReplyArray, err
}

func TestReadsInATransactionStayOutOfTheRaftLogOrWithinItsBudget(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1).Nodes[0]
	add := []string{"TLOG", "ADD", "big", "ENTRIES"}
	for ts := range 50_000 {
		add = append(add, "v", strconv.Itoa(ts))
	}
	n.Do(add...)
	counts := func(times int) string { return strings.Repeat("\nTLOG COUNT big - + BUCKET 250 => QUEUED", times) }
	conn := n.Dial()
	index := n.Figure("raft_applied_index")
	play(t, conn, "WATCH big => OK\nMULTI => OK\nTLOG EXPECT big 1 => QUEUED"+counts(30)+"\nEXEC => [OK [[0 250] [250 250] ...")
	play(t, conn, "MULTI => OK\nTLOG EXPECT big 2 => QUEUED\nEXEC => -CONFLICT...")
	if after := n.Figure("raft_applied_index"); after != index {
		t.Errorf("transactions that only read made %d Raft entries", after-index)
	}
	play(t, conn, "WATCH big => OK\nTLOG INS big late 7 => OK\nMULTI => OK\nTLOG SIZE big => QUEUED\nEXEC => nil")
	play(t, conn, "MULTI => OK\nTLOG INS k v 1 => QUEUED"+counts(30)+"\nEXEC => -TOOBIG...\nTLOG SIZE k => 0")

	// This one would run for minutes.
	endless := cluster.Encode(nil, "MULTI")
	for range 90_000 {
		endless = cluster.Encode(endless, "TLOG", "COUNT", "big", "-", "+", "BUCKET", "5000")
	}
	abandoned := n.Dial()
	go func() { _ = abandoned.Send(cluster.Encode(endless, "EXEC")) }() // a failure shows below
	for range 90_001 {
		_, err := abandoned.Receive()
		cluster.Must(t, err)
	}
	abandoned.Close()
	cluster.Eventually(t, "the abandoned read to end", func() error {
		if clients := n.Figure("connected_clients"); clients > 2 {
			return fmt.Errorf("%d clients are connected", clients)
		}
		return nil
	})
}

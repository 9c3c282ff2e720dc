//go:build upgrade

package upgrade

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// seedScript is what the release writes before an upgrade, beside bulkEntries. Its
// first part ends up compacted, its second flushed, and its third only in the Raft log.
var seedScript = [3]string{`
	CONFIG SET history-retention forever => OK
	TLOG ADD seed/chat ENTRIES zero 0 a 10 b 20 c 30 d 40 top 18446744073709551615 => [...
	TLOG CREATE seed/meter UNIT ns SIGNED DUPLICATES TTL 9000000000 => OK
	TLOG ADD seed/meter ENTRIES x -5 x -5 x -5 x -5 y 7 => [...
	TLOG DELRANGE seed/bulk 100 200 => OK`, `
	TLOG DELRANGE seed/bulk 1000 1100 => OK
	TLOG DELRANGE seed/chat 20 31 => OK
	TLOG INS seed/chat again 30 => OK
	TLOG ADD seed/meter NOEXPIRY ENTRIES lasting 8 => [...
	TLOG ADD seed/bulk TTL 3600000 ENTRIES late 150 => [...`, `
	TLOG TRIMAT seed/bulk 50 => OK
	TLOG ADD seed/expired TTL 1 ENTRIES soon 1 => [...
	TLOG INS seed/dropped v 1 => OK
	TLOG DROP seed/dropped => OK
	TLOG ALTER seed/chat MAXLEN 100 => OK
	MULTI => OK
	TLOG INS seed/chat last 50 => QUEUED
	TLOG DELRANGE seed/chat 40 41 => QUEUED
	EXEC => [OK OK]`,
}

// seedQueries read all that the seed wrote. No later write changes their replies.
var seedQueries = []string{
	"CONFIG GET history-*",
	"TLOG KEYS PREFIX seed/",
	"TLOG RANGE seed/bulk - +",
	"TLOG COUNT seed/bulk - + BUCKET 500",
	"TLOG INFO seed/bulk",
	"TLOG GET seed/chat",
	"TLOG INFO seed/chat",
	"TLOG RANGE seed/meter - +",
	"TLOG INFO seed/meter",
	"TLOG INFO seed/expired",
	"TLOG RANGE seed/once - +",
	"TX RANGE - + PREFIX seed/",
}

const (
	bulkEntries = 3000
	bulkBatch   = 100
)

// seedData is what the release answered about the data that it wrote.
type seedData struct {
	t       *testing.T
	queries []string // seedQueries, and maybe more
	replies []string
	// onceCommand is a write under ONCE, and onceReply its first reply.
	onceCommand string
	onceReply   string
}

// seed fills an old cluster, and leaves data in every kind of file on every node.
func (c *mixedCluster) seed() *seedData {
	t := c.t
	t.Helper()
	leader := c.Leader()
	onAll := func(command ...string) {
		for _, n := range c.Running() {
			n.AwaitReady() // a read, after which it has applied all writes
			n.Do(command...)
		}
	}
	for first := 0; first < bulkEntries; first += bulkBatch {
		command := []string{"TLOG", "ADD", "seed/bulk", "ENTRIES"}
		for ts := first; ts < first+bulkBatch; ts++ {
			command = append(command, fmt.Sprintf("line %d of a log that takes up some room", ts), strconv.Itoa(ts))
		}
		leader.Do(command...)
	}
	play(t, leader, seedScript[0])
	onAll("NODE", "COMPACT")

	data := &seedData{t: t, queries: seedQueries}
	writer := leader.Do("ONCE", "NEW").Int
	data.onceCommand = fmt.Sprintf("ONCE %d 1 TLOG ADD seed/once ENTRIES only *", writer)
	data.onceReply = ask(t, leader, data.onceCommand)[0]
	play(t, leader, seedScript[1])
	onAll("NODE", "SNAPSHOT")
	for _, n := range c.Running() {
		if n.Figure("l0_segments") == 0 || n.Figure("l1_segments") == 0 || n.Figure("history_bytes") == 0 {
			t.Fatalf("%s lacks a kind of file: %v", n.Name, n.Info())
		}
	}

	play(t, leader, seedScript[2])
	awaitEmpty(t, leader, "seed/expired")
	data.replies = ask(t, leader, seedQueries...)
	for i, reply := range data.replies {
		if strings.HasPrefix(reply, "-") || reply == "[]" {
			t.Fatalf("%s gave %s", seedQueries[i], reply)
		}
	}
	return data
}

// checkContents checks that nodes answer as the release did.
func (d *seedData) checkContents(nodes ...*cluster.Node) {
	d.t.Helper()
	for _, n := range nodes {
		for i, got := range ask(d.t, n, d.queries...) {
			if want := d.replies[i]; got != want {
				same := commonPrefixLength(got, want)
				d.t.Fatalf("%s on %s differs after %d bytes: got %.200q, want %.200q",
					d.queries[i], n.Name, same, got[same:], want[same:])
			}
		}
	}
}

// check also checks that they remember the write under ONCE, which a backup does not.
func (d *seedData) check(nodes ...*cluster.Node) {
	d.t.Helper()
	for _, n := range nodes {
		play(d.t, n, d.onceCommand+" => "+d.onceReply)
	}
	d.checkContents(nodes...)
}

func commonPrefixLength(a, b string) int {
	length := 0
	for length < min(len(a), len(b)) && a[length] == b[length] {
		length++
	}
	return length
}

// awaitEmpty waits for the entries of a log to expire.
func awaitEmpty(t *testing.T, n *cluster.Node, key string) {
	t.Helper()
	eventually(t, "the entries of "+key+" to expire", func() error {
		if size := n.Do("TLOG", "SIZE", key).Int; size > 0 {
			return fmt.Errorf("%s has %d", n.Name, size)
		}
		return nil
	})
}

package integration

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestExpiredEntryStaysGone(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, small...)
	onAll := func(args ...string) { expect(t, c.Nodes, "OK", args...) }
	c.Leader().Do("TLOG", "ADD", "k", "ENTRIES", "doomed", "1", "kept", "2")
	onAll("NODE", "COMPACT") // the permanent version is now in L1

	const ttl = 400 * time.Millisecond
	inserted := time.Now()
	expect(t, c.Followers()[:1], "[2 0]", "TLOG", "ADD", "k", "TTL", fmt.Sprint(ttl.Milliseconds()), "ENTRIES", "doomed", "1")
	await(t, c.Leader(), "1", "TLOG", "SIZE", "k")
	if lived := time.Since(inserted); lived < ttl-time.Millisecond {
		t.Errorf("the entry was gone after %v", lived)
	}
	for _, event := range []func(){
		func() { onAll("NODE", "FLUSH") },
		func() { failOver(c) },
		func() { onAll("NODE", "COMPACT") },
		func() {
			for _, node := range c.Nodes {
				node.Stop()
			}
			c.StartAll()
		},
	} {
		event()
		expect(t, c.Nodes, "[[kept 2]]", "TLOG", "GET", "k")
		expect(t, c.Nodes, "1", "TLOG", "SIZE", "k")
	}
}

func TestRetainFollowsTheClockWhileIdle(t *testing.T) {
	t.Parallel()
	node := cluster.Start(t, 1, small...).Nodes[0]
	play(t, node.Dial(), "TLOG CREATE k RETAIN 300 => OK\nTLOG INS k v * => OK")
	await(t, node, "0", "TLOG", "SIZE", "k", "STALE")
	first := node.Do("TLOG", "CUTOFF", "k").Int
	cluster.Eventually(t, "the cutoff to rise", func() error {
		if cutoff := node.Do("TLOG", "CUTOFF", "k").Int; cutoff < first+300 {
			return fmt.Errorf("it is %d", cutoff)
		}
		return nil
	})
	expect(t, []*cluster.Node{node}, "2", "TX", "NOW")
}

func TestPagesMissAndRepeatNothing(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3, small...)
	const (
		count = 10_000
		tie   = "500"
	)
	ties := []string{"TLOG", "ADD", "ties", "ENTRIES"}
	same := []string{"TLOG", "ADD", "same", "ENTRIES"}
	for _, i := range seeded(t).Perm(count) {
		ties = append(ties, fmt.Sprintf("%05d", i), tie)
		same = append(same, "same", tie)
	}
	load(t, c.Leader(), [][]string{{"TLOG", "CREATE", "same", "DUPLICATES"}, ties, same})

	// Others insert at that very timestamp, and insert and delete on both sides of it.
	var otherWriters sync.WaitGroup
	done := make(chan struct{})
	defer otherWriters.Wait()
	defer close(done)
	db := c.Client()
	for _, key := range []string{"ties", "same"} {
		random := rand.New(rand.NewPCG(seeded(t).Uint64(), 0))
		otherWriters.Go(func() {
			log := db.Log(key)
			for {
				select {
				case <-done:
					return
				case <-time.After(5 * time.Millisecond):
				}
				var err error
				switch ts := 498 + random.Uint64N(5); {
				case ts != 500 && random.IntN(3) == 0:
					err = log.Between(ts, ts+1).Delete(t.Context())
				default:
					err = log.Insert(t.Context(), ts, fmt.Appendf(nil, "%05d other", random.IntN(count)))
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	var conns []*cluster.Conn
	for _, node := range c.Nodes {
		conns = append(conns, node.Dial())
	}
	for _, key := range []string{"ties", "same"} {
		for _, direction := range [][]string{nil, {"REV"}} {
			var values, after []string
			for page := 0; page == 0 || after[1] != ""; page++ {
				reply, err := conns[page%3].Try(slices.Concat([]string{"TLOG", "PAGE", key, "-", "+", "LIMIT", "7"}, direction, after)...)
				cluster.Must(t, err)
				after = []string{"AFTER", reply.Elements[0].Text}
				for _, entry := range reply.Elements[1].Elements {
					if value := entry.Elements[0].Text; len(value) <= 5 {
						values = append(values, value)
					}
				}
			}
			if direction != nil {
				slices.Reverse(values)
			}
			if len(values) != count || !slices.IsSorted(values) || key == "ties" && len(slices.Compact(values)) != count {
				t.Errorf("paging %s %v gave %d entries, or gave them out of order or twice", key, direction, len(values))
			}
		}
	}
}

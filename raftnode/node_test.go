package raftnode

import (
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tidelogdb/tidelog/fsm"
)

// hashicorp/raft#498. It is not parallel, since it looks at all goroutines.
func TestCloseAnswersEveryoneAndLeavesNoGoroutine(t *testing.T) {
	c := newCluster(t, 3)
	var clients sync.WaitGroup
	for _, n := range slices.Concat(c.nodes, c.nodes) {
		for _, ask := range []func() *fsm.Error{
			func() *fsm.Error { return refusalOf(n.commits.Submit(insert(1, 0))) },
			func() *fsm.Error { return barrier(n) },
		} {
			clients.Go(func() {
				for n.ctx.Err() == nil {
					_ = ask()
				}
			})
		}
	}
	c.write(c.nodes[0], insert(1, 0))
	for _, n := range c.nodes {
		must(t, n.Close())
		wantCode(t, "a read after Close", barrier(n), fsm.TryAgain)
		wantCode(t, "a write after Close", refusalOf(n.commits.Submit(insert(1, 0))), fsm.TryAgain)
		must(t, n.Err())
	}
	clients.Wait()
	var left []string
	defer func() {
		if t.Failed() {
			t.Log(strings.Join(left, "\n\n"))
		}
	}()
	stacks := make([]byte, 1<<20)
	eventually(t, "all goroutines have ended", func() bool {
		left = slices.DeleteFunc(strings.Split(string(stacks[:runtime.Stack(stacks, true)]), "\n\n"), func(stack string) bool {
			return strings.Contains(stack, "testing.tRunner") || !strings.Contains(stack, "raft")
		})
		return len(left) == 0
	})
}

func TestLeaderHandsOverWhenItCloses(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, unhurried)
	c.write(c.nodes[0], insert(1, 0))
	must(t, c.nodes[0].Close())
	c.write(c.nodes[1], insert(2, 0)) // no election would come by itself
	if n := c.start(0); !slices.Contains(c.contents(n), 1) {
		t.Error("the node took no last snapshot")
	}
	c.converge(1, 2)
}

func TestAckedWritesSurviveRandomFaultsAndReadsSeeThem(t *testing.T) {
	t.Parallel()
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("seed %d", seed)
	rng := rand.New(rand.NewPCG(seed, 0))
	c := newCluster(t, 3, timedElections, func(config *Config) { config.SnapshotBytes = 4 << 10 })
	var mu sync.Mutex
	var acked, refused []uint64
	var stamps atomic.Uint64
	var clients sync.WaitGroup
	stop := newGate(t)
	use := func(n *Node) {
		clients.Go(func() {
			for n.ctx.Err() == nil && !isClosed(stop.opened) {
				stamp := stamps.Add(1)
				refusal := refusalOf(n.commits.Submit(insert(stamp, 200)))
				mu.Lock()
				if refusal == nil {
					acked = append(acked, stamp)
				} else if refusal.Code == fsm.TryAgain {
					refused = append(refused, stamp)
				}
				count := len(acked)
				mu.Unlock()
				if barrier(n) != nil {
					continue
				}
				if view, err := n.data.Store.View(); err == nil {
					if int(view.LastTx()) < count {
						t.Errorf("%s read %d transactions after %d were acknowledged", n.config.Name, view.LastTx(), count)
					}
					view.Close()
				}
			}
		})
	}
	defer clients.Wait()
	defer stop.open()
	for _, n := range c.nodes {
		use(n)
	}
	for range 12 {
		i := rng.IntN(3)
		must(t, c.nodes[i].Err())
		switch n := c.nodes[i]; rng.IntN(5) {
		case 0:
			use(c.restart(i))
		case 1:
			c.block(apart(n))
		case 2:
			c.block(apart(c.leader()))
		case 3:
			_ = n.Transfer(t.Context(), "") // it may be cut off
		case 4:
			c.block(nil)
		}
		goal := stamps.Load() + 40
		eventually(t, "writes go on", func() bool { return stamps.Load() > goal })
	}
	stop.open()
	clients.Wait()
	c.block(nil)
	c.write(c.nodes[0], insert(0, 0))
	all := c.read(c.nodes[0])
	c.converge(all...)
	for _, stamp := range slices.Concat(acked, refused) {
		if _, there := slices.BinarySearch(all, stamp); there != slices.Contains(acked, stamp) {
			t.Errorf("write %d is there: %v, and was acknowledged: %v", stamp, there, !there)
		}
	}
}

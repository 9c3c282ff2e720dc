package operations

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// load is some writers on one Go client, which must never see an error. Each adds
// 0, 1, 2 and so on to a log that keeps duplicates, so a write that is lost or
// applied twice shows.
type load struct {
	t       *testing.T
	acked   [2]atomic.Int64
	stop    func()
	failure atomic.Pointer[error]
}

func loadKey(writer int) string { return "load/" + strconv.Itoa(writer) }

func loadValue(i int64) string { return fmt.Sprintf("entry %d of the load", i) }

func startLoad(t *testing.T, c *cluster.Cluster) *load {
	t.Helper()
	var writers sync.WaitGroup
	running, end := context.WithCancel(t.Context())
	l := &load{t: t, stop: func() {
		end()
		writers.Wait()
	}}
	db := c.Client()
	t.Cleanup(l.stop)
	for w := range l.acked {
		log := db.Log(loadKey(w))
		must(t, log.Create(t.Context(), client.LogOptions{Duplicates: true}))
		writers.Go(func() {
			for i := int64(0); running.Err() == nil; i++ {
				if err := loadStep(t.Context(), log, i); err != nil {
					l.failure.Store(&err)
					return
				}
				l.acked[w].Add(1)
				time.Sleep(5 * time.Millisecond) // the nodes need the processors too
			}
		})
	}
	l.advance()
	return l
}

func loadStep(ctx context.Context, log client.Log[uint64], i int64) error {
	if err := log.Insert(ctx, uint64(i), []byte(loadValue(i))); err != nil {
		return fmt.Errorf("insert %d: %w", i, err)
	}
	if size, err := log.Size(ctx); err != nil || size != i+1 {
		return errors.Join(fmt.Errorf("the size is %d after insert %d", size, i), err)
	}
	return nil
}

// advance waits until every writer has got further.
func (l *load) advance() {
	l.t.Helper()
	for w := range l.acked {
		goal := l.acked[w].Load() + 3
		eventually(l.t, "the load to go on", func() error {
			l.wantNoError()
			if l.acked[w].Load() < goal {
				return errors.New("it stands still")
			}
			return nil
		})
	}
}

func (l *load) wantNoError() {
	l.t.Helper()
	if err := l.failure.Load(); err != nil {
		l.t.Fatalf("the client saw an error: %v", *err)
	}
}

// finish ends the load, and checks that each node has exactly what was acknowledged.
func (l *load) finish(nodes ...*cluster.Node) {
	l.t.Helper()
	l.advance()
	l.stop()
	l.wantNoError()
	l.check(nodes...)
}

func (l *load) check(nodes ...*cluster.Node) {
	l.t.Helper()
	for _, n := range nodes {
		n.AwaitReady()
		for w := range l.acked {
			got := loadedOn(l.t, n, w)
			want := l.acked[w].Load()
			if got != want {
				l.t.Fatalf("%s has %d entries of %s, and %d were acknowledged", n.Name, got, loadKey(w), want)
			}
		}
	}
}

// loadedOn checks that a writer's entries have no gap or repeat, and counts them.
func loadedOn(t *testing.T, n *cluster.Node, writer int) int64 {
	t.Helper()
	entries := n.Do("TLOG", "RANGE", loadKey(writer), "-", "+").Elements
	for i, entry := range entries {
		want := fmt.Sprintf("[%s %d]", loadValue(int64(i)), i)
		if got := cluster.Show(entry); got != want {
			t.Fatalf("%s has %s in place of %s", n.Name, got, want)
		}
	}
	return int64(len(entries))
}

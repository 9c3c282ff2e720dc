package workload

import (
	"context"
	"math"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
	"github.com/tidelogdb/tidelog/transport/resp"
)

type tail struct {
	history.Tail
	position atomic.Uint64
}

func (w *Workload) startTails(seed uint64) {
	var ctx context.Context
	ctx, w.stopTails = context.WithCancel(context.Background())
	whole := &tail{Tail: history.Tail{Via: viaGoClient}}
	filtered := &tail{Tail: history.Tail{Via: "any node", Prefix: history.GroupPrefix}}
	w.tails = []*tail{whole, filtered}
	w.tailers.Go(func() { whole.follow(ctx, w.db) })
	w.tailers.Go(func() {
		random := rand.New(rand.NewPCG(seed, math.MaxUint64))
		filtered.poll(ctx, &plain{workload: w, random: random, timeout: writeTimeout})
	})
}

// TailsAt reports whether each tail has got as far as a transaction, or has failed.
func (w *Workload) TailsAt(t uint64) bool {
	for _, tail := range w.tails {
		if tail.position.Load() < t {
			return false
		}
	}
	return true
}

func (t *tail) fail(cause string) {
	t.Error = cause
	t.position.Store(math.MaxUint64)
}

func (t *tail) follow(ctx context.Context, db *client.Client) {
	for tx, err := range db.Tail(ctx, 0, client.Filter{}) {
		if err == nil {
			t.Txs = append(t.Txs, transaction(tx))
			t.position.Store(uint64(tx.ID))
		} else if ctx.Err() == nil {
			t.fail(err.Error())
		}
	}
}

// poll carries its position from node to node.
func (t *tail) poll(ctx context.Context, p *plain) {
	defer p.disconnect()
	for ctx.Err() == nil {
		limit := decimal(1 + p.random.Uint64N(200))
		after := decimal(t.position.Load())
		reply, err := p.exchange([]string{"TX", "TAIL", after, "PREFIX", t.Prefix, "LIMIT", limit, "BLOCK", "200"})
		switch {
		case err == nil && reply.Kind == resp.ReplyArray:
			t.Txs = append(t.Txs, transactions(element(reply, 1))...)
			t.position.Store(number(reply, 0))
		case err == nil && (strings.HasPrefix(reply.Text, "BADCOMMAND") || strings.HasPrefix(reply.Text, "TRUNCATED")):
			t.fail(reply.Text) // the node rejects a position that some node gave out
			return
		}
		time.Sleep(maxThinkTime)
	}
}

package main

import (
	"context"
	"errors"
	"fmt"

	harness "github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/transport/resp"
)

const (
	opChangedKeys = "TX KEYS for each key"
	opKeyRange    = "TX RANGE of a quiet key"
	opKeyTail     = "TX TAIL of a quiet key"
)

func (r *cliffsRun) changedKeys(ctx context.Context) error {
	many := r.scaled(600_000)
	few := many / 10
	sortedKeys := make([]string, many)
	for i := range sortedKeys {
		sortedKeys[i] = fmt.Sprintf("device:%07d", i)
	}
	values := r.series("log")
	return r.compare(ctx, cliff{
		name:       "keys",
		title:      fmt.Sprintf("over %s keys, against %s", asCount(float64(many)), asCount(float64(few))),
		operations: []string{opChangedKeys},
		measure: func(ctx context.Context, t *cliffCase) error {
			keys := sortedKeys[:pick(t, few, many)]
			if _, err := t.node.loadCommands(ctx, len(keys), func(buf []byte, i int) []byte {
				return appendInsert(buf, keys[shuffled(i, len(keys))], values.entry(i))
			}); err != nil {
				return err
			}
			if _, err := t.node.settle(ctx); err != nil {
				return err
			}
			return t.recordCalls(ctx, opChangedKeys, len(keys), func(c *conn) error { return expectChangedKeys(c, keys) })
		},
	})
}

func expectChangedKeys(c *conn, keys []string) error {
	if err := c.send(harness.Encode(nil, "TX", "KEYS", "-", "+")); err != nil {
		return err
	}
	if text, refused := c.replies.Refusal(); refused {
		return errors.New(text)
	}
	if n := c.replies.Array(); c.replies.Err() == nil && n != len(keys) {
		return fmt.Errorf("wrong data: TX KEYS gave %d keys, expected %d", n, len(keys))
	}
	for i := 0; i < len(keys) && c.replies.Err() == nil; i++ {
		if key := c.replies.Bytes(); c.replies.Err() == nil && string(key) != keys[i] {
			return fmt.Errorf("wrong data: TX KEYS gave %.200q, expected %q", key, keys[i])
		}
	}
	return c.replies.Err()
}

// A quietHistory has a transaction for each insert. A few, evenly spaced, go to the
// quiet log, and the rest to busy ones.
type quietHistory struct {
	quiet, busy  series
	transactions int
}

const (
	quietInserts = 10
	busyLogs     = 1000
)

func (h quietHistory) gap() int { return h.transactions / quietInserts }

func (h quietHistory) encode(buf []byte, i int) []byte {
	if i%h.gap() == 0 && i/h.gap() < quietInserts {
		return appendInsert(buf, h.quiet.key, h.quiet.entry(i/h.gap()))
	}
	return appendInsert(buf, roomKey(i%busyLogs), h.busy.entry(i))
}

// check expects the transactions of the quiet log, each of which ends with its insert.
func (h quietHistory) check(transactions resp.Reply) error {
	check := h.quiet.oldest(0, quietInserts)
	for i, tx := range transactions.Elements {
		var insert []resp.Reply
		if len(tx.Elements) == 3 && tx.Elements[0].Int == int64(1+i*h.gap()) {
			if changes := tx.Elements[2].Elements; len(changes) > 0 {
				insert = changes[len(changes)-1].Elements
			}
		}
		if len(insert) < 4 || insert[0].Text != "ins" || insert[1].Text != h.quiet.key {
			return fmt.Errorf("wrong data: the history of %s has %.300q", h.quiet.key, harness.Show(tx))
		}
		checkEntry(check, uint64(insert[3].Int), insert[2].Text)
	}
	return check.result(nil)
}

func (h quietHistory) receiveRange(c *conn, _ int) error {
	reply, err := c.receive()
	if err != nil {
		return err
	}
	return h.check(reply)
}

func (h quietHistory) receiveTail(c *conn, _ int) error {
	reply, err := c.receive()
	if err != nil {
		return err
	}
	if len(reply.Elements) != 2 || reply.Elements[0].Int != int64(h.transactions) {
		return fmt.Errorf("wrong data: TX TAIL gave %.300q, expected the position %d", harness.Show(reply), h.transactions)
	}
	return h.check(reply.Elements[1])
}

func (r *cliffsRun) quietKey(ctx context.Context) error {
	many := r.scaled(1_000_000)
	few := many / 10
	return r.compare(ctx, cliff{
		name:       "quiet-key",
		title:      fmt.Sprintf("among %s transactions, against %s", asCount(float64(many)), asCount(float64(few))),
		operations: []string{opKeyRange, opKeyTail},
		measure: func(ctx context.Context, t *cliffCase) error {
			// The quiet key sorts among the busy ones, so bounds on keys alone cannot skip them.
			quiet := r.series(roomKey(busyLogs/2) + ":quiet")
			h := quietHistory{quiet: quiet, busy: r.series("busy"), transactions: pick(t, few, many)}
			if _, err := t.node.loadCommands(ctx, h.transactions, h.encode); err != nil {
				return err
			}
			if _, err := t.node.settle(ctx); err != nil {
				return err
			}
			if err := t.recordReads(ctx, opKeyRange, query{
				args:    func(int) []string { return []string{"TX", "RANGE", "-", "+", "KEY", quiet.key} },
				receive: h.receiveRange,
			}); err != nil {
				return err
			}
			return t.recordReads(ctx, opKeyTail, query{
				args:    func(int) []string { return []string{"TX", "TAIL", "0", "KEY", quiet.key} },
				receive: h.receiveTail,
			})
		},
	})
}

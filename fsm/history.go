package fsm

import (
	"iter"
	"math"

	"github.com/tidelogdb/tidelog/storage"
)

// historyView reads the history at one moment.
type historyView struct {
	*storage.View
	state *historyState
	// pace, if set, is called for each transaction that a search looks at. Its error ends that.
	pace func() error
}

// locate returns the first transaction at or after a bound, which for an instant
// is one that is kept. It is at most the next transaction to come.
func (h historyView) locate(bound Stamp) (storage.TxID, error) {
	next := h.LastTx() + 1
	switch bound.Kind {
	case StampMin:
		return h.OldestTx(), nil
	case StampNumber:
		return storage.TxID(min(max(bound.Bits, 1), uint64(next))), nil
	case StampNegative:
		return 0, Refuse(BadCommand, "t %d is negative", int64(bound.Bits))
	case StampInstant:
		if tx, found, err := first(h.History(0, storage.Instant(bound.Bits))); found || err != nil {
			return tx.ID, err
		}
	}
	return next, nil
}

func (h historyView) truncated() error {
	return Refuse(Truncated, "that history is no longer kept; the oldest t is %d", h.OldestTx())
}

// lost reports whether any transaction from one up to another is no longer kept.
func (h historyView) lost(from, to storage.TxID) bool {
	return h.state.gaps.count(from, min(to, h.OldestTx())) > 0
}

// span returns the transactions from one up to another that a command asks for.
func (h historyView) span(c *Command) (from, to storage.TxID, err error) {
	if from, err = h.locate(c.From); err == nil {
		to, err = h.locate(c.To)
	}
	lost := h.lost(from, to)
	if c.From.Kind == StampInstant && h.OldestTx() > 1 && storage.Instant(c.From.Bits) <= h.state.discarded {
		lost = c.To.Kind != StampInstant || int64(c.From.Bits) < int64(c.To.Bits)
	}
	if err == nil && lost {
		err = h.truncated()
	}
	return from, to, err
}

// match is a transaction with the number of its changes that pass a filter.
type match struct {
	storage.Transaction
	changes, bytes int
}

func (c *Command) filter(tx storage.Transaction) (m match, err error) {
	m.Transaction = tx
	for change, err := range tx.Changes() {
		if err != nil {
			return m, err
		}
		m.bytes += len(change.Key) + len(change.Entry.Value) + 64
		if c.matches(change.Key) {
			m.changes++
		}
	}
	return m, nil
}

func (c *Command) historyQuery(from, to storage.TxID) storage.HistoryQuery {
	return storage.HistoryQuery{From: from, To: to, Key: c.Key, Exact: c.Exact}
}

func (h historyView) matches(c *Command, from, to storage.TxID) iter.Seq2[match, error] {
	return func(yield func(match, error) bool) {
		if from >= to {
			return
		}
		transactions := h.History(from, math.MinInt64)
		if c.Exact || c.Key != "" {
			transactions = h.SearchHistory(c.historyQuery(from, to))
		}
		for tx, err := range transactions {
			if err == nil && tx.ID >= to { // after a gap
				return
			}
			if err == nil && h.pace != nil {
				err = h.pace()
			}
			var m match
			if err == nil {
				m, err = c.filter(tx)
			}
			if m.changes > 0 {
				m.Transaction = tx.Clone() // or each that is held would keep a whole block
			}
			if (err != nil || m.changes > 0) && !yield(m, err) || tx.ID+1 >= to {
				return
			}
		}
	}
}

func readTxNow(q query) error {
	q.out.Number(uint64(q.view.LastTx()))
	return nil
}

func readTxRange(q query) error {
	return sendMatches(q, q.Limit, func(m match) error { return sendTransaction(q.Command, m, q.out) })
}

func readTxIDs(q query) error {
	return sendMatches(q, NoLimit, func(m match) error {
		q.out.Number(uint64(m.ID))
		return nil
	})
}

// sendMatches writes an array of the transactions in the command's span that pass its filter.
func sendMatches(q query, limit uint64, write func(match) error) error {
	h := q.history()
	from, to, err := h.span(q.Command)
	if err != nil {
		return err
	}
	transactions := list[match]{
		items: h.matches(q.Command, from, to), limit: limit, write: write,
		size: func(m match) int { return m.bytes },
	}
	if q.Key == "" && !q.Exact {
		transactions.count = func() (int64, error) { return h.state.gaps.count(from, to), nil }
	}
	return transactions.send(q.out)
}

func readTxKeys(q query) error {
	h := q.history()
	from, to, err := h.span(q.Command)
	if err != nil {
		return err
	}
	return keyList(NoLimit, q.out, h.ChangedKeys(q.historyQuery(from, to))).send(q.out)
}

func readTxData(q query) error {
	h := q.history()
	t := storage.TxID(q.N)
	if err := h.state.gaps.refuseInside(t); err != nil {
		return err
	}
	if t == 0 || t > h.LastTx() {
		return Refuse(BadCommand, "there is no transaction %d; the latest is %d", t, h.LastTx())
	}
	if t < h.OldestTx() {
		return h.truncated()
	}
	m, _, err := first(h.matches(q.Command, t, t+1))
	if err != nil {
		return err
	}
	return sendChanges(q.Command, m, q.out)
}

func sendTransaction(c *Command, m match, out Sink) error {
	out.Array(3)
	out.Number(uint64(m.ID))
	out.Number(uint64(m.Instant))
	return sendChanges(c, m, out)
}

func sendChanges(c *Command, m match, out Sink) error {
	out.Array(m.changes)
	for change, err := range m.Changes() {
		if err != nil {
			return err
		}
		if c.matches(change.Key) {
			sendChange(change, out)
		}
	}
	return nil
}

var changeShapes = map[storage.ChangeKind]struct {
	name  string
	items int
}{
	storage.Inserted: {"ins", 5}, storage.RangeDeleted: {"delrange", 4}, storage.CutoffRaised: {"cutoff", 3},
	storage.Created: {"create", 3}, storage.Altered: {"alter", 3}, storage.Dropped: {"drop", 2},
}

func sendChange(c *storage.Change, out Sink) {
	shape := changeShapes[c.Kind]
	out.Array(shape.items)
	out.Text(shape.name)
	out.Text(c.Key)
	bound := func(ts storage.Timestamp, open bool, symbol string) {
		if open {
			out.Text(symbol)
		} else {
			out.Timestamp(ts, c.Signed)
		}
	}
	switch c.Kind {
	case storage.Inserted:
		out.Bytes(c.Entry.Value)
		out.Timestamp(c.Entry.Timestamp, c.Signed)
		if c.Entry.Expires == storage.Never {
			out.Null()
		} else {
			out.Number(uint64(c.Entry.Expires))
		}
	case storage.RangeDeleted:
		bound(c.Range.From, c.Range.OpenFrom, "-")
		bound(c.Range.To, c.Range.OpenTo, "+")
	case storage.CutoffRaised:
		out.Timestamp(c.Entry.Timestamp, c.Signed)
	case storage.Created, storage.Altered:
		out.Map(optionPairs)
		sendOptions(&c.Options, out)
	}
}

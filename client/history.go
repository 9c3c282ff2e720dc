package client

import (
	"cmp"
	"context"
	"iter"
	"strconv"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// A tail asks again this often, well within idleTimeout.
const tailBlock = 30 * time.Second

// A TxID numbers the cluster's transactions: 1, 2, 3, with a gap only where a restore has made one.
type TxID uint64

// A Transaction is a committed transaction, or the part of it that a Filter lets through.
type Transaction struct {
	ID      TxID
	Time    time.Time // by the cluster's clock
	Changes []Change
}

// A ChangeKind says which fields of a Change are set.
type ChangeKind string

// The kinds of Change. A newer server may send others.
const (
	ChangeInsert      ChangeKind = "ins"      // Timestamp, Value, Expires
	ChangeDeleteRange ChangeKind = "delrange" // From, To
	ChangeCutoff      ChangeKind = "cutoff"   // Timestamp
	ChangeCreate      ChangeKind = "create"   // Options
	ChangeAlter       ChangeKind = "alter"    // Options
	ChangeDrop        ChangeKind = "drop"
)

// A Change is one effect of a transaction on one log.
type Change struct {
	Kind      ChangeKind
	Key       string
	Timestamp Stamp
	Value     []byte
	Expires   time.Time // zero if never
	From, To  *Stamp    // nil at an open end
	Options   *LogOptions
}

// A Bound is one end of a stretch of history. The start is included and the end
// is not. The zero Bound is open: the oldest transaction kept, or past the latest.
type Bound struct{ word string }

// AtTx is the bound at a transaction.
func AtTx(id TxID) Bound { return Bound{strconv.FormatUint(uint64(id), 10)} }

// AtTime is the bound at an instant of the cluster's clock.
func AtTime(t time.Time) Bound {
	// Commit instants are whole milliseconds, so rounding up selects the same ones.
	ms := t.Add(time.Millisecond - 1).UnixMilli()
	return Bound{"@" + strconv.FormatInt(max(ms, 0), 10)}
}

func historyRequest(verb string, start, end Bound) request {
	q := newRequest("TX", verb, cmp.Or(start.word, "-"), cmp.Or(end.word, "+"))
	q.scan = true
	return q
}

// A Filter selects changes by key. The zero Filter selects all.
type Filter struct{ word, key string }

// ByKey selects the changes to one log.
func ByKey(key string) Filter { return Filter{"KEY", key} }

// ByPrefix selects the changes to logs whose keys start with prefix.
func ByPrefix(prefix string) Filter { return Filter{"PREFIX", prefix} }

func (f Filter) addTo(q *request) {
	if f.word != "" {
		q.addWords(f.word, f.key)
	}
}

// LastTx returns the number of the latest transaction (TX NOW).
func (c *Client) LastTx(ctx context.Context) (TxID, error) {
	return read(ctx, c, command[TxID]{newRequest("TX", "NOW"), decodeUint[TxID]})
}

// Changes returns the changes of one transaction (TX DATA).
func (c *Client) Changes(ctx context.Context, id TxID) ([]Change, error) {
	q := newRequest("TX", "DATA", AtTx(id).word)
	q.scan = true
	return read(ctx, c, command[[]Change]{q, decodeChanges})
}

// ChangedKeys returns the distinct keys changed from start to end (TX KEYS).
func (c *Client) ChangedKeys(ctx context.Context, start, end Bound) ([]string, error) {
	return read(ctx, c, command[[]string]{historyRequest("KEYS", start, end), decodeKeys})
}

// TrimHistory discards the history before a bound; the zero Bound discards all
// of it so far. The logs are not changed (TX TRIM).
func (c *Client) TrimHistory(ctx context.Context, before Bound) error {
	return c.writeOK(ctx, newRequest("TX", "TRIM", cmp.Or(before.word, "+")))
}

// History iterates over the transactions from start to end, holding one in
// memory at a time. History that is no longer kept is [ErrTruncated], never a
// gap (TX RANGE).
func (c *Client) History(ctx context.Context, start, end Bound, filter Filter) iter.Seq2[Transaction, error] {
	return streamHistory(ctx, c, start, func(start Bound) request {
		q := historyRequest("RANGE", start, end)
		filter.addTo(&q)
		return q
	}, func(r *resp.ReplyReader) (Transaction, TxID) {
		tx := readTransaction(r)
		return tx, tx.ID
	})
}

// TxIDs iterates over the numbers of the transactions from start to end (TX IDS).
func (c *Client) TxIDs(ctx context.Context, start, end Bound) iter.Seq2[TxID, error] {
	return streamHistory(ctx, c, start, func(start Bound) request {
		return historyRequest("IDS", start, end)
	}, func(r *resp.ReplyReader) (TxID, TxID) {
		id := TxID(r.Uint())
		return id, id
	})
}

// streamHistory yields the elements of one long reply. If that breaks off, it
// asks for the rest.
func streamHistory[E any](
	ctx context.Context, c *Client, start Bound,
	requestFrom func(start Bound) request, next func(*resp.ReplyReader) (E, TxID),
) iter.Seq2[E, error] {
	return func(yield func(E, error) bool) {
		s := stream{client: c}
		defer s.disconnect()
		start := start
		err := s.run(ctx, func() request { return requestFrom(start) }, func(r *resp.ReplyReader) (more bool) {
			for n := r.Array(); n > 0; n-- {
				element, id := next(r)
				if r.Err() != nil {
					break
				}
				start = AtTx(id + 1)
				s.markHealthy()
				if !yield(element, nil) {
					break
				}
			}
			return false
		})
		if err != nil {
			var none E
			yield(none, err)
		}
	}
}

// Tail iterates over the transactions after a given one, and then waits for
// new ones until ctx ends, which it reports as an error. Each comes once, whole
// and in order, through any failover. To start from now, pass [Client.LastTx]; to
// resume, the last ID handled. A tail has a connection of its own, and ends with
// [ErrClusterChanged] if the cluster is restored or recovered meanwhile (TX TAIL).
func (c *Client) Tail(ctx context.Context, after TxID, filter Filter) iter.Seq2[Transaction, error] {
	return func(yield func(Transaction, error) bool) {
		s := stream{client: c, check: sameCluster()}
		defer s.disconnect()
		after := after
		err := s.run(ctx, func() request {
			q := newRequest("TX", "TAIL", AtTx(after).word)
			filter.addTo(&q)
			// A first request does not wait: its reply shows that the node serves.
			if s.healthy {
				q.addMillis("BLOCK", tailBlock)
			}
			return q
		}, func(r *resp.ReplyReader) (more bool) {
			r.Tuple(2)
			position := TxID(r.Uint())
			for n := r.Array(); n > 0; n-- {
				tx := readTransaction(r)
				if r.Err() != nil {
					break
				}
				after = tx.ID
				s.markHealthy()
				if !yield(tx, nil) {
					return false
				}
			}
			if r.Err() == nil {
				after = position
			}
			return true
		})
		if err != nil {
			yield(Transaction{}, err)
		}
	}
}

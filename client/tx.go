package client

import (
	"context"
	"fmt"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// A Tx builds a transaction over any logs, which takes effect whole or not at
// all. Steps are added through [Log.In] and [Range.In], and run in that order on
// Commit; reads see the writes before them. A Tx is for one goroutine and one
// Commit.
type Tx struct {
	client    *Client
	exec      request // EXEC, with MULTI and the steps as its prelude
	steps     []func(*resp.ReplyReader) error
	writes    bool
	used      bool
	committed bool
}

// A Result is the reply to one step of a transaction.
type Result[R any] struct {
	tx    *Tx
	value R
}

// Value returns the reply once Commit has succeeded, and until then the zero value.
func (r *Result[R]) Value() (value R) {
	// After a failed Commit a late reply may still be decoded into r.value.
	if r.tx.committed {
		return r.value
	}
	return value
}

// NewTx starts an empty transaction. Nothing is sent before Commit.
func (c *Client) NewTx() *Tx {
	tx := &Tx{client: c, exec: newRequest("EXEC")}
	tx.queue(newRequest("MULTI"))
	return tx
}

func (tx *Tx) queue(q request) {
	tx.exec.fail(q.err)
	tx.exec.prelude = q.appendTo(tx.exec.prelude, writeID{})
	tx.exec.preludeCount++
}

// Commit runs the transaction. It fails with [ErrConflict] if an Expect does not
// hold. The replies of a transaction that writes are limited to 64 KiB.
//
// One error comes after the transaction took effect, and matches neither
// ErrNotWritten nor ErrOutcomeUnknown: [ErrOutOfRange], from a read through a
// handle of the wrong type.
func (tx *Tx) Commit(ctx context.Context) error {
	if tx.used {
		return fmt.Errorf("transaction: %w", ErrClosed)
	}
	tx.used = true
	steps := tx.steps
	cmd := command[error]{tx.exec, func(r *resp.ReplyReader) (decodeErr, err error) {
		r.Tuple(len(steps))
		for _, step := range steps {
			if err := step(r); decodeErr == nil {
				decodeErr = err
			}
		}
		return decodeErr, nil
	}}
	run := read[error]
	if tx.writes {
		run = write[error]
	}
	decodeErr, err := run(ctx, tx.client, cmd)
	if err != nil {
		return err
	}
	tx.committed = decodeErr == nil
	return decodeErr
}

func addRead[R any](tx *Tx, q request, decode decoder[R]) *Result[R] {
	result := &Result[R]{tx: tx}
	tx.queue(q)
	tx.steps = append(tx.steps, func(r *resp.ReplyReader) (err error) {
		result.value, err = decode(r)
		return err
	})
	return result
}

func addWrite[R any](tx *Tx, q request, decode decoder[R]) *Result[R] {
	tx.writes = true
	return addRead(tx, q, decode)
}

// A TxLog adds steps on one log to a transaction. Its methods are those of [Log].
type TxLog[T Timestamp] struct {
	tx  *Tx
	log Log[T]
}

// In returns the log as a part of tx. Reads in a transaction are never stale.
func (l Log[T]) In(tx *Tx) TxLog[T] {
	if l.client != tx.client {
		tx.exec.fail(badCommand("the log and the transaction are of different clients"))
	}
	return TxLog[T]{tx, l}
}

// Expect makes the transaction fail with [ErrConflict] unless the log is at
// version, as read from [Info]. Version 0 expects a missing log.
func (t TxLog[T]) Expect(version TxID) { addRead(t.tx, t.log.expect(version), decodeOK) }

// Insert queues [Log.Insert].
func (t TxLog[T]) Insert(ts T, value []byte) { t.Add(Entry[T]{ts, value}) }

// Add queues [Log.Add].
func (t TxLog[T]) Add(entries ...Entry[T]) *Result[AddResult] {
	return addWrite(t.tx, t.log.add(entries), decodeAddResult)
}

// AddNow queues [Log.AddNow].
func (t TxLog[T]) AddNow(values ...[]byte) *Result[AddResult] {
	return addWrite(t.tx, t.log.addNow(values), decodeAddResult)
}

// TrimAt queues [Log.TrimAt].
func (t TxLog[T]) TrimAt(ts T) { addWrite(t.tx, t.log.requestAt("TRIMAT", ts), decodeOK) }

// Trim queues [Log.Trim].
func (t TxLog[T]) Trim(n int) { addWrite(t.tx, t.log.trim(n), decodeOK) }

// Clear queues [Log.Clear].
func (t TxLog[T]) Clear() { addWrite(t.tx, t.log.request("CLR"), decodeOK) }

// Create queues [Log.Create].
func (t TxLog[T]) Create(options LogOptions) {
	addWrite(t.tx, t.log.create(options, Alteration{}), decodeOK)
}

// Alter queues [Log.Alter].
func (t TxLog[T]) Alter(change Alteration) { addWrite(t.tx, t.log.alter(change), decodeOK) }

// Drop queues [Log.Drop].
func (t TxLog[T]) Drop() { addWrite(t.tx, t.log.request("DROP"), decodeOK) }

// Newest queues [Log.Newest].
func (t TxLog[T]) Newest(n int) *Result[[]Entry[T]] {
	return addRead(t.tx, t.log.newest(n), decodeEntries[T])
}

// At queues [Log.At].
func (t TxLog[T]) At(ts T) *Result[[]Entry[T]] {
	return addRead(t.tx, t.log.requestAt("AT", ts), decodeEntries[T])
}

// Recent queues [Log.Recent].
func (t TxLog[T]) Recent(span uint64) *Result[[]Entry[T]] {
	return addRead(t.tx, t.log.last(span), decodeEntries[T])
}

// Size queues [Log.Size].
func (t TxLog[T]) Size() *Result[int64] { return addRead(t.tx, t.log.request("SIZE"), decodeCount) }

// Cutoff queues [Log.Cutoff].
func (t TxLog[T]) Cutoff() *Result[T] {
	return addRead(t.tx, t.log.request("CUTOFF"), decodeTimestamp[T])
}

// Info queues [Log.Info].
func (t TxLog[T]) Info() *Result[Info] { return addRead(t.tx, t.log.request("INFO"), decodeInfo) }

// A TxRange adds steps on one range to a transaction. Its methods are those of [Range].
type TxRange[T Timestamp] struct {
	tx   *Tx
	span Range[T]
}

// In returns the range as a part of tx.
func (r Range[T]) In(tx *Tx) TxRange[T] { return TxRange[T]{r.log.In(tx).tx, r} }

// Read queues [Range.Read].
func (t TxRange[T]) Read() *Result[[]Entry[T]] {
	return addRead(t.tx, t.span.orderedRequest("RANGE"), decodeEntries[T])
}

// Count queues [Range.Count].
func (t TxRange[T]) Count() *Result[int64] {
	return addRead(t.tx, t.span.unlimitedRequest("COUNT"), decodeCount)
}

// Buckets queues [Range.Buckets].
func (t TxRange[T]) Buckets(width uint64) *Result[[]Bucket[T]] {
	return addRead(t.tx, t.span.buckets(width), decodeBuckets[T])
}

// Delete queues [Range.Delete].
func (t TxRange[T]) Delete() { addWrite(t.tx, t.span.unlimitedRequest("DELRANGE"), decodeOK) }

package client

import (
	"context"
	"slices"
	"time"
)

// An Entry is a value at a timestamp.
type Entry[T Timestamp] struct {
	Timestamp T
	Value     []byte
}

// An AddResult says what an insert did.
type AddResult struct {
	// Tx is the transaction that the insert made, or the latest if it changed nothing.
	Tx TxID
	// Added leaves out entries below the cutoff, and those equal to one in the log.
	Added int
}

// A Log is a handle on the log at one key. It is a small value, safe to copy
// and to share; making one sends nothing. A missing log reads as empty, and the
// first write creates it unsigned, with the options of its [Rule] if it has one.
type Log[T Timestamp] struct {
	client   *Client
	key      string
	stale    bool
	ttl      *time.Duration
	noExpiry bool
}

// Log returns a handle on a log with unsigned timestamps.
func (c *Client) Log(key string) Log[uint64] { return LogOf[uint64](c, key) }

// SignedLog returns a handle on a log with signed timestamps. Such a log must be
// made with [Log.Create] before the first write.
func (c *Client) SignedLog(key string) Log[int64] { return LogOf[int64](c, key) }

// LogOf is [Client.Log] or [Client.SignedLog], for generic code.
func LogOf[T Timestamp](c *Client, key string) Log[T] { return Log[T]{client: c, key: key} }

// Key returns the log's key.
func (l Log[T]) Key() string { return l.key }

// Stale returns a handle whose reads need no quorum, and may miss recent writes.
func (l Log[T]) Stale() Log[T] {
	l.stale = true
	return l
}

// WithTTL returns a handle whose inserts expire ttl after they commit, whatever
// the log's own TTL. It must be positive.
func (l Log[T]) WithTTL(ttl time.Duration) Log[T] {
	l.ttl = &ttl
	l.noExpiry = false
	return l
}

// WithoutExpiry returns a handle whose inserts ignore the log's TTL.
func (l Log[T]) WithoutExpiry() Log[T] {
	l.ttl = nil
	l.noExpiry = true
	return l
}

// Insert adds one entry.
func (l Log[T]) Insert(ctx context.Context, ts T, value []byte) error {
	_, err := l.Add(ctx, Entry[T]{ts, value})
	return err
}

// Add adds entries atomically: at most 100,000, of 16 MiB in all (TLOG ADD).
// For more, use a [Writer].
func (l Log[T]) Add(ctx context.Context, entries ...Entry[T]) (AddResult, error) {
	return write(ctx, l.client, command[AddResult]{l.add(entries), decodeAddResult})
}

// AddNow is Add with the cluster's clock, in the log's unit, for every timestamp.
func (l Log[T]) AddNow(ctx context.Context, values ...[]byte) (AddResult, error) {
	return write(ctx, l.client, command[AddResult]{l.addNow(values), decodeAddResult})
}

// AddBehind returns as soon as a node has queued the entries, so a crash may
// lose them and the next read may miss them. Unlike other writes it is not
// resent once it may have arrived.
func (l Log[T]) AddBehind(ctx context.Context, entries ...Entry[T]) error {
	return l.client.writeBehind(ctx, l.add(entries, "BEHIND"))
}

// Newest returns the n newest entries, newest first (TLOG GET).
func (l Log[T]) Newest(ctx context.Context, n int) ([]Entry[T], error) {
	return query(ctx, l, l.newest(n), decodeEntries[T])
}

// At returns the entries at exactly ts (TLOG AT).
func (l Log[T]) At(ctx context.Context, ts T) ([]Entry[T], error) {
	return query(ctx, l, l.requestAt("AT", ts), decodeEntries[T])
}

// Recent returns, oldest first, the entries of the last span by the cluster's
// clock (TLOG LAST). The span is in the log's unit, as timestamps are.
func (l Log[T]) Recent(ctx context.Context, span uint64) ([]Entry[T], error) {
	return query(ctx, l, l.last(span), decodeEntries[T])
}

// Size returns the number of entries (TLOG SIZE).
func (l Log[T]) Size(ctx context.Context) (int64, error) {
	return query(ctx, l, l.request("SIZE"), decodeCount)
}

// Cutoff returns the timestamp below which entries are gone, and inserts are
// ignored (TLOG CUTOFF).
func (l Log[T]) Cutoff(ctx context.Context) (T, error) {
	return query(ctx, l, l.request("CUTOFF"), decodeTimestamp[T])
}

// TrimAt raises the cutoff to ts, for good (TLOG TRIMAT).
func (l Log[T]) TrimAt(ctx context.Context, ts T) error {
	return l.client.writeOK(ctx, l.requestAt("TRIMAT", ts))
}

// Trim raises the cutoff to the timestamp of the nth newest entry, so entries
// that tie with it stay. Trim(0) is Clear (TLOG TRIM).
func (l Log[T]) Trim(ctx context.Context, n int) error {
	return l.client.writeOK(ctx, l.trim(n))
}

// Clear raises the cutoff past the newest entry (TLOG CLR).
func (l Log[T]) Clear(ctx context.Context) error {
	return l.client.writeOK(ctx, l.request("CLR"))
}

// Drop removes the log with its cutoff and options (TLOG DROP).
func (l Log[T]) Drop(ctx context.Context) error {
	return l.client.writeOK(ctx, l.request("DROP"))
}

// Expect fails with [ErrConflict] unless the log is at version (TLOG EXPECT).
// To make a write depend on it, use [TxLog.Expect].
func (l Log[T]) Expect(ctx context.Context, version TxID) error {
	_, err := read(ctx, l.client, command[struct{}]{l.expect(version), decodeOK})
	return err
}

// query runs a read, stale if the handle is.
func query[T Timestamp, R any](ctx context.Context, l Log[T], q request, decode decoder[R]) (R, error) {
	if l.stale {
		q.allowStale()
	}
	return read(ctx, l.client, command[R]{q, decode})
}

func (l Log[T]) request(verb string) request {
	q := newRequest("TLOG", verb, l.key)
	if len(l.key) > maxKeyBytes {
		q.fail(tooBig("a key", len(l.key), maxKeyBytes, "bytes"))
	}
	return q
}

func (l Log[T]) requestAt(verb string, ts T) request {
	q := l.request(verb)
	addNumber(&q, ts)
	return q
}

// startAdd encodes TLOG ADD as far as its first entry.
func (l Log[T]) startAdd(entryCount int, flags ...string) request {
	q := l.request("ADD")
	if entryCount > maxCommandEntries {
		q.fail(tooBig("an insert", entryCount, maxCommandEntries, "entries"))
	}
	if l.ttl != nil {
		q.addMillis("TTL", *l.ttl)
	} else if l.noExpiry {
		q.addWords("NOEXPIRY")
	}
	q.addWords(flags...)
	q.addWords("ENTRIES")
	return q
}

func (l Log[T]) add(entries []Entry[T], flags ...string) request {
	const entryFramingBytes = len("$1048576\r\n\r\n$20\r\n18446744073709551615\r\n")
	q := l.startAdd(len(entries), flags...)
	size := 0
	for _, entry := range entries {
		size += len(entry.Value) + entryFramingBytes
	}
	q.args = slices.Grow(q.args, min(size, maxCommandBytes))
	for _, entry := range entries {
		q.addValue(entry.Value)
		addNumber(&q, entry.Timestamp)
	}
	return q
}

func (l Log[T]) addNow(values [][]byte) request {
	q := l.startAdd(len(values))
	for _, value := range values {
		q.addValue(value)
		q.addWords("*")
	}
	return q
}

func (l Log[T]) newest(n int) request {
	q := l.request("GET")
	q.addCount(n)
	q.scan = n > maxShortReadEntries
	return q
}

func (l Log[T]) last(span uint64) request {
	q := l.request("LAST")
	addNumber(&q, span)
	q.scan = true
	return q
}

func (l Log[T]) trim(n int) request {
	q := l.request("TRIM")
	q.addCount(n)
	return q
}

func (l Log[T]) expect(version TxID) request {
	q := l.request("EXPECT")
	addNumber(&q, uint64(version))
	return q
}

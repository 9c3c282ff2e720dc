package client

import (
	"context"
	"iter"
)

// Pages grow, so that a loop that stops early reads little, and a long one
// takes few round trips. The server also bounds a page in bytes.
const (
	firstPageEntries = 1024
	pageGrowth       = 8
	maxPageEntries   = 1 << 16
)

// A Range selects a log's entries with from <= timestamp < to, oldest first.
// Like a Log it is a small value, and narrowing it returns a new one.
type Range[T Timestamp] struct {
	log            Log[T]
	from, to       T
	hasFrom, hasTo bool
	reverse        bool
	limit          int
	hasLimit       bool
}

// A Cursor is a place in a Range. It may be stored, and is good on every node
// and after any change to the log. The empty Cursor is the start.
type Cursor string

// A Page is a part of a Range.
type Page[T Timestamp] struct {
	Entries []Entry[T]
	Next    Cursor // empty on the last page
}

// A Bucket counts the entries in one interval.
type Bucket[T Timestamp] struct {
	Start T
	Count int64
}

// All selects every entry.
func (l Log[T]) All() Range[T] { return Range[T]{log: l} }

// Between selects the entries with from <= timestamp < to.
func (l Log[T]) Between(from, to T) Range[T] { return l.All().Since(from).Before(to) }

// Since sets the start of the range, which is included.
func (r Range[T]) Since(from T) Range[T] {
	r.from = from
	r.hasFrom = true
	return r
}

// Before sets the end of the range, which is not included.
func (r Range[T]) Before(to T) Range[T] {
	r.to = to
	r.hasTo = true
	return r
}

// Reverse puts the newest entries first.
func (r Range[T]) Reverse() Range[T] {
	r.reverse = true
	return r
}

// Limit makes Entries, Read and Page return at most n entries. Count, Buckets
// and Delete refuse a range with a limit.
func (r Range[T]) Limit(n int) Range[T] {
	r.limit = n
	r.hasLimit = true
	return r
}

// Entries iterates over the range, a page at a time. No entry that is in the log
// throughout is skipped or repeated, but the pages are not of one snapshot.
func (r Range[T]) Entries(ctx context.Context) iter.Seq2[Entry[T], error] {
	return func(yield func(Entry[T], error) bool) {
		var after Cursor
		left := r.limit
		for size := firstPageEntries; !r.hasLimit || left != 0; size = min(size*pageGrowth, maxPageEntries) {
			if r.hasLimit {
				size = min(left, maxPageEntries)
			}
			page, err := r.Limit(size).Page(ctx, after)
			if err != nil {
				yield(Entry[T]{}, err)
				return
			}
			if !yieldAll(page.Entries, yield) || page.Next == "" {
				return
			}
			after = page.Next
			left -= len(page.Entries)
		}
	}
}

// Read returns the whole range from one snapshot, in memory (TLOG RANGE).
func (r Range[T]) Read(ctx context.Context) ([]Entry[T], error) {
	return query(ctx, r.log, r.orderedRequest("RANGE"), decodeEntries[T])
}

// Page returns the entries after a cursor: up to the range's limit, or 100. A
// page may be short without being the last (TLOG PAGE).
func (r Range[T]) Page(ctx context.Context, after Cursor) (Page[T], error) {
	q := r.orderedRequest("PAGE")
	if after != "" {
		q.addWords("AFTER", string(after))
	}
	return query(ctx, r.log, q, decodePage[T])
}

// Count returns the number of entries in the range (TLOG COUNT).
func (r Range[T]) Count(ctx context.Context) (int64, error) {
	return query(ctx, r.log, r.unlimitedRequest("COUNT"), decodeCount)
}

// Buckets counts the entries in intervals that start at multiples of width,
// oldest first, and leaves out the empty ones (TLOG COUNT BUCKET).
func (r Range[T]) Buckets(ctx context.Context, width uint64) ([]Bucket[T], error) {
	return query(ctx, r.log, r.buckets(width), decodeBuckets[T])
}

// Delete removes the entries that are in the range now. Later inserts into it
// are kept (TLOG DELRANGE).
func (r Range[T]) Delete(ctx context.Context) error {
	return r.log.client.writeOK(ctx, r.unlimitedRequest("DELRANGE"))
}

func (r Range[T]) request(verb string) request {
	q := r.log.request(verb)
	if r.hasFrom {
		addNumber(&q, r.from)
	} else {
		q.addWords("-")
	}
	if r.hasTo {
		addNumber(&q, r.to)
	} else {
		q.addWords("+")
	}
	return q
}

func (r Range[T]) orderedRequest(verb string) request {
	q := r.request(verb)
	if r.reverse {
		q.addWords("REV")
	}
	if r.hasLimit {
		q.addWords("LIMIT")
		q.addCount(r.limit)
	}
	q.scan = !r.hasLimit || r.limit > maxShortReadEntries
	return q
}

// unlimitedRequest is for commands that know no limit. Ignoring one would delete too much.
func (r Range[T]) unlimitedRequest(verb string) request {
	q := r.request(verb)
	if r.hasLimit {
		q.fail(badCommand("TLOG " + verb + " takes a range without a limit"))
	}
	return q
}

func (r Range[T]) buckets(width uint64) request {
	q := r.unlimitedRequest("COUNT")
	q.addWords("BUCKET")
	addNumber(&q, width)
	q.scan = true
	return q
}

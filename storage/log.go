package storage

import (
	"cmp"
	"iter"
	"sync"

	"github.com/tidelogdb/tidelog/storage/internal/hashtrie"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Log is one log in a View.
type Log struct {
	view *View
	key  hashtrie.Key
	log  *logState
	err  error // of reading its record
}

// Version returns the transaction that last changed the log, or 0 if it is missing.
func (l Log) Version() TxID { return l.log.version }

// Options returns the log's options.
func (l Log) Options() Options { return l.log.options }

// Cutoff returns the timestamp below which entries are gone.
func (l Log) Cutoff() Timestamp { return l.log.options.timestamp(l.log.cutoffAt(l.view.Clock())) }

// Count returns the number of entries in a range. It usually reads only the
// pages at the range's ends, and for a whole log none.
func (l Log) Count(within Range) (int64, error) { return l.count(l.log.options.interval(within)) }

// Oldest yields the entries in a range, by timestamp and then by value.
func (l Log) Oldest(within Range) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) { l.each(l.log.options.interval(within), false, yield) }
}

// Newest yields the entries in a range in the reverse of Oldest's order.
func (l Log) Newest(within Range) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) { l.each(l.log.options.interval(within), true, yield) }
}

// At yields the entries at one timestamp, by value.
func (l Log) At(ts Timestamp) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		rank := l.log.options.rank(ts)
		at := rows.Times(rank, rank)
		found, complete, err := l.lookup(at)
		switch {
		case err != nil:
			yield(Entry{}, err)
		case !complete:
			l.each(at, false, yield)
		}
		for _, row := range found {
			if !yield(l.log.options.entry(row), nil) {
				return
			}
		}
	}
}

func (l Log) each(within rows.Interval, reverse bool, yield func(Entry, error) bool) {
	scan := l.scan(within, reverse, nil)
	defer scan.release()
	for row := scan.Next(); row != nil; row = scan.Next() {
		if !yield(l.log.options.entry(row), nil) {
			return
		}
	}
	if err := scan.failure(); err != nil {
		yield(Entry{}, err)
	}
}

func (o *Options) entry(row *rows.Row) Entry {
	return Entry{o.timestamp(row.TS), row.Value, Instant(row.Expiry)}
}

// scanner is a merge with the memory for its sources.
type scanner struct {
	rows.Merge
	sources []rows.Source
	log     Log
}

var scanners = sync.Pool{New: func() any { return new(scanner) }}

// failure returns the error that ended the scan early, which has failed the store.
func (s *scanner) failure() error { return cmp.Or(s.log.err, s.log.view.health.fail(s.Err())) }

func (s *scanner) release() {
	if skipped := s.Skipped(); skipped > 0 {
		s.log.view.health.steps.Add(skipped)
	}
	s.Release()
	clear(s.sources)
	s.log = Log{}
	scanners.Put(s)
}

func (l Log) emptyScanner() *scanner {
	s := scanners.Get().(*scanner)
	s.sources = s.sources[:0]
	s.log = l
	return s
}

// newScanner returns a scanner with the sources that can hold the horizon's rows.
func (l Log) newScanner(h *rows.Horizon) *scanner {
	s := l.emptyScanner()
	if !l.log.exists() || h.Within.Empty() {
		return s
	}
	for layer := range l.view.layers {
		if log := layer.logs.Get(l.key); log != nil && log.id == h.Log {
			s.sources = log.rows.AppendSources(s.sources)
		}
	}
	s.sources = l.view.version.AppendSources(s.sources, h.Log, h.Within)
	return s
}

// horizon leaves out what the record knows to be empty, so that no run there is opened.
func (l Log) horizon(within rows.Interval) rows.Horizon {
	head := l.view.head
	return rows.NewHorizon(l.log.id, within.Intersect(l.log.bounds(Instant(head.Clock))), head.Clock, head.tombstones)
}

func (l Log) scan(within rows.Interval, reverse bool, start *rows.Row) *scanner {
	return l.query(rows.Query{Horizon: l.horizon(within), Reverse: reverse, Start: start, ReadAhead: true})
}

func (l Log) query(q rows.Query) *scanner {
	s := l.newScanner(&q.Horizon)
	s.Reset(s.sources, q)
	return s
}

func (l Log) lookup(within rows.Interval) (found []*rows.Row, complete bool, err error) {
	h := l.horizon(within)
	s := l.newScanner(&h)
	defer s.release()
	found, complete, err = rows.Lookup(s.sources, &h)
	return found, complete, cmp.Or(l.err, l.view.health.fail(err))
}

// knowsSize reports whether the record's size is right.
func (l Log) knowsSize() bool { return l.log.sizeHolds(l.view.Clock()) && !l.view.version.Filtered }

// maxCountedTombstones bounds the pages that a write opens to keep a log's size, since
// a count opens one for each tombstone.
const maxCountedTombstones = 16

// countIfQuick returns the number of entries that a write is about to remove, and whether
// the log's size is still known after that.
func (l Log) countIfQuick(within rows.Interval) (n int64, known bool, err error) {
	within = within.Intersect(l.log.bounds(l.view.Clock()))
	if !l.knowsSize() || within.Empty() {
		return 0, l.knowsSize(), nil
	}
	tombstones := 0
	for range l.view.head.tombstones.Overlapping(l.log.id, within) {
		tombstones++
		if tombstones > maxCountedTombstones {
			return 0, false, nil
		}
	}
	n, err = l.count(within)
	return n, true, err
}

func (l Log) count(within rows.Interval) (int64, error) {
	if bounds := l.log.bounds(l.view.Clock()); l.knowsSize() && within.Intersect(bounds) == bounds {
		return l.log.size, nil
	}
	n, _, err := l.countRows(within)
	return n, err
}

// countRows does not go by the record's size. It also returns when the count may first fall by expiry.
func (l Log) countRows(within rows.Interval) (n int64, until Instant, err error) {
	h := l.horizon(within)
	s := l.newScanner(&h)
	defer s.release()
	tally, err := rows.Count(s.sources, &h)
	l.view.health.steps.Add(tally.Steps)
	n = tally.Rows - tally.Antis
	if err == nil && tally.Antis > 0 && l.view.version.Filtered {
		// The compaction filter may have taken an anti-row's partner, which only a merge shows.
		s.Reset(s.sources, rows.Query{Horizon: h})
		n = 0
		for s.Next() != nil {
			n++
		}
		err = s.Err()
	}
	return n, Instant(tally.MinExpiry), cmp.Or(l.err, l.view.health.fail(err))
}

// nth returns the rank of the entry that has skip others before it.
func (l Log) nth(within rows.Interval, reverse bool, skip uint64) (rank uint64, found bool, err error) {
	scan := l.scan(within, reverse, nil)
	defer scan.release()
	for row := scan.Next(); row != nil; row = scan.Next() {
		if skip == 0 {
			return row.TS, true, nil
		}
		skip--
	}
	return 0, false, scan.failure()
}

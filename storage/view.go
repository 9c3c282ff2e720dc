package storage

import (
	"iter"
	"sync"

	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// View is the store at one moment. It is safe for concurrent use, and keeps its
// files on disk until it is closed. Values read through it stay valid for ever,
// and must not be changed.
type View struct {
	store *Store
	state
}

// View returns the latest published state. It must be closed, once.
func (s *Store) View() (*View, error) {
	if err := s.Err(); err != nil {
		return nil, err
	}
	st := s.pin()
	if st == nil {
		return nil, ErrClosed
	}
	return &View{s, *st}, nil
}

// Close releases the view's files. All reads of the view must have ended.
func (v *View) Close() { v.version.unref() }

// LastTx returns the number of the latest transaction, or 0.
func (v *View) LastTx() TxID { return TxID(v.head.T) }

// Clock returns the latest time given to Batch.Advance.
func (v *View) Clock() Instant { return Instant(v.head.Clock) }

// Keys yields the keys from the given one on, in byte order.
func (v *View) Keys(from string) iter.Seq[string] {
	return func(yield func(string) bool) {
		v.head.logs.Ascend(from, func(key string, _ *record) bool { return yield(key) })
	}
}

// Log returns the log at a key. A missing one reads as empty.
func (v *View) Log(key string) Log { return Log{v, lookup(v.head.logs, key)} }

// Log is one log in a View.
type Log struct {
	view   *View
	record *record
}

// Version returns the transaction that last changed the log, or 0 if it is missing.
func (l Log) Version() TxID { return l.record.version }

// Options returns the log's options.
func (l Log) Options() Options { return l.record.options }

// Cutoff returns the timestamp below which entries are gone.
func (l Log) Cutoff() Timestamp {
	return l.record.options.timestamp(l.record.cutoffAt(l.view.Clock()))
}

// Count returns the number of entries in a range. It usually reads only the
// pages at the range's ends.
func (l Log) Count(within Range) (int64, error) { return l.count(l.record.options.interval(within)) }

// Oldest yields the entries in a range, by timestamp and then by value.
func (l Log) Oldest(within Range) iter.Seq2[Entry, error] { return l.entries(within, false) }

// Newest yields the entries in a range in the reverse of Oldest's order.
func (l Log) Newest(within Range) iter.Seq2[Entry, error] { return l.entries(within, true) }

func (l Log) entries(within Range, reverse bool) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		scan := l.scan(l.record.options.interval(within), reverse, nil)
		defer scan.release()
		for row := scan.Next(); row != nil; row = scan.Next() {
			if !yield(l.entry(row), nil) {
				return
			}
		}
		if err := l.view.store.fail(scan.Err()); err != nil {
			yield(Entry{}, err)
		}
	}
}

func (l Log) entry(row *rows.Row) Entry {
	return Entry{l.record.options.timestamp(row.TS), row.Value, Instant(row.Expiry)}
}

// scanner is a merge with the memory for its sources.
type scanner struct {
	rows.Merge
	sources []rows.Source
}

var scanners = sync.Pool{New: func() any { return new(scanner) }}

func (s *scanner) release() {
	s.Release()
	clear(s.sources)
	scanners.Put(s)
}

// newScanner returns a scanner with the sources that can hold the horizon's rows.
func (l Log) newScanner(h *rows.Horizon) *scanner {
	s := scanners.Get().(*scanner)
	s.sources = s.sources[:0]
	if l.record == missing || h.Within.Empty() {
		return s
	}
	s.sources = l.view.head.table.AppendSources(s.sources, h.Log)
	for _, sealed := range l.view.sealed {
		s.sources = sealed.table.AppendSources(s.sources, h.Log)
	}
	s.sources = append(s.sources, l.view.version.sources[l.record.options.class()]...)
	return s
}

func (l Log) scan(within rows.Interval, reverse bool, start *rows.Row) *scanner {
	q := rows.Query{Horizon: l.record.horizon(l.view.Clock(), within), Reverse: reverse, Start: start, ReadAhead: true}
	s := l.newScanner(&q.Horizon)
	s.Reset(s.sources, q)
	return s
}

func (l Log) count(within rows.Interval) (int64, error) {
	h := l.record.horizon(l.view.Clock(), within)
	s := l.newScanner(&h)
	defer s.release()
	n, err := rows.Count(s.sources, &h)
	return n, l.view.store.fail(err)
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
	return 0, false, l.view.store.fail(scan.Err())
}

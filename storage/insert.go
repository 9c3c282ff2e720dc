package storage

import (
	"bytes"
	"fmt"
	"math"
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Entry is a value at a timestamp.
type Entry struct {
	Timestamp Timestamp
	Value     []byte
	// Expires is set by reads, and ignored by Add.
	Expires Instant
}

// Times to live with a special meaning to Batch.Add.
const (
	DefaultTTL time.Duration = 0
	NoExpiry   time.Duration = -1
)

// Add inserts entries, copying their values, and creates a missing log. It returns
// how many were new: not below the cutoff and, unless the log keeps duplicates,
// not equal to a visible entry. An equal entry takes on the new time to live.
func (b *Batch) Add(key string, ttl time.Duration, entries ...Entry) (added int, err error) {
	l := b.view.Log(key)
	options, err := b.optionsFor(l)
	if err != nil {
		return 0, err
	}
	if err := b.checkEntries(key, &options, ttl, entries); err != nil || len(entries) == 0 {
		return 0, err
	}
	if !l.log.exists() {
		l.log = b.create(l, options)
	}
	now := b.view.Clock()
	expiry := Never
	if ttl == DefaultTTL {
		ttl = options.TTL
	}
	if ttl > 0 {
		expiry = now + Instant(ttl.Milliseconds())
	}
	cutoff := l.log.cutoffAt(now)
	change := Change{Kind: Inserted, Key: key}
	touched := false
	for i := range entries {
		row := rows.Row{Place: rows.Place{TS: options.rank(entries[i].Timestamp)}, Value: entries[i].Value, Expiry: int64(expiry)}
		if row.TS < cutoff {
			continue
		}
		var equal *rows.Row
		var hash uint64
		if !options.Duplicates && row.TS <= l.log.newest {
			hash = bloom.Hash(uint64(l.log.id), row.TS, row.Value)
			if equal, err = l.findEqual(&row, hash); err != nil {
				return added, err
			}
		}
		if equal != nil && equal.Expiry == row.Expiry {
			continue
		}
		if !touched {
			l.log = b.touch(l)
			touched = true
		}
		if equal == nil {
			added++
			l.log.size++
		} else {
			b.withdraw(l.log, equal)
		}
		b.insert(l.log, &row, hash)
		change.Entry = Entry{entries[i].Timestamp, row.Value, expiry}
		b.recordChange(l.log, &change)
	}
	return added, b.applyMaxLen(l)
}

// insert gives a row the next sequence, and adds it to a log that the batch owns.
func (b *Batch) insert(log *logState, row *rows.Row, hash uint64) {
	row.Seq = b.nextSeq()
	b.tx.entries++
	log.oldest = min(log.oldest, row.TS)
	log.newest = max(log.newest, row.TS)
	log.sizeUntil = min(log.sizeUntil, Instant(row.Expiry))
	b.view.head.table.Add(&log.rows, log.id, row, hash)
}

func (b *Batch) checkEntries(key string, options *Options, ttl time.Duration, entries []Entry) error {
	if ttl != NoExpiry && (ttl < 0 || ttl%time.Millisecond != 0) {
		return fmt.Errorf("%w: a time to live of %v is not a whole, positive number of milliseconds", ErrOptions, ttl)
	}
	var total int
	var highest uint64
	for i := range entries {
		if len(entries[i].Value) > MaxValueBytes {
			return fmt.Errorf("%w: a value has at most %d bytes", ErrTooBig, MaxValueBytes)
		}
		total += len(entries[i].Value)
		highest = max(highest, options.rank(entries[i].Timestamp))
	}
	if err := b.checkLimits(key, len(entries), total); err != nil {
		return err
	}
	return b.checkAhead(options, highest)
}

func (b *Batch) checkAhead(options *Options, rank uint64) error {
	ahead := options.MaxAhead
	if ahead > 0 && rank > options.rankAt(b.view.Clock()+Instant(ahead.Milliseconds())) {
		return fmt.Errorf("%w: the log allows %d ms", ErrAhead, ahead.Milliseconds())
	}
	return nil
}

// findEqual returns the visible row with the same timestamp and value, if any. It merges
// only the sources whose Bloom filters match the row, which is usually none. It is for the writer.
func (l Log) findEqual(row *rows.Row, hash uint64) (found *rows.Row, err error) {
	id := l.log.id
	if row.TS < l.log.oldest {
		return nil, nil
	}
	sources := make([]rows.Source, 0, 4)
	for layer := range l.view.layers {
		if log := layer.logs.Get(l.key); log != nil && log.id == id && layer.table.MayHold(&log.rows, id, row.Place, hash) {
			sources = log.rows.AppendSources(sources)
		}
	}
	sources, err = l.view.version.AppendMatching(sources, rows.Key{Log: id, Place: row.Place}, hash)
	if err != nil || len(sources) == 0 {
		return nil, l.view.health.fail(err)
	}
	scan := l.emptyScanner()
	defer scan.release()
	scan.sources = append(scan.sources, sources...)
	// Backwards, so that the newest version comes first however many it replaced.
	scan.Reset(scan.sources, rows.Query{
		Horizon: l.horizon(rows.Times(row.TS, row.TS)),
		Reverse: true,
		Start:   &rows.Row{Place: row.Place, Value: row.Value, Seq: math.MaxUint64},
	})
	if found := scan.Next(); found != nil && bytes.Equal(found.Value, row.Value) {
		return found, nil
	}
	return nil, scan.failure()
}

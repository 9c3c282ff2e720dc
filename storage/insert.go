package storage

import (
	"bytes"
	"fmt"
	"math"
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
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
	r := lookup(b.view.head.logs, key)
	options, err := b.optionsFor(key, r)
	if err != nil {
		return 0, err
	}
	if err := b.checkEntries(key, &options, ttl, entries); err != nil || len(entries) == 0 {
		return 0, err
	}
	if r == missing {
		r = b.create(key, options)
	}
	now := b.view.Clock()
	expiry := Never
	if ttl == DefaultTTL {
		ttl = r.options.TTL
	}
	if ttl > 0 {
		expiry = now + Instant(ttl.Milliseconds())
	}
	table := &b.view.head.table
	cutoff := r.cutoffAt(now)
	change := Change{Kind: Inserted, Key: key}
	for i := range entries {
		row := rows.Row{
			TS:      r.options.rank(entries[i].Timestamp),
			Value:   entries[i].Value,
			Expiry:  int64(expiry),
			Instant: int64(now),
		}
		if row.TS < cutoff {
			continue
		}
		var equal *rows.Row
		var hash uint64
		if !r.options.Duplicates && row.TS <= r.newest {
			hash = bloom.Hash(uint64(r.id), row.TS, row.Value)
			if equal, err = b.findEqual(r, &row, hash); err != nil {
				return added, b.store.fail(err)
			}
		}
		switch {
		case equal == nil:
			added++
		case equal.Expiry == row.Expiry:
			continue
		default:
			anti := *equal
			anti.Anti = true
			table.Add(r.id, &anti, hash)
		}
		r = b.touch(key, r)
		row.Seq = b.nextSeq()
		r.newest = max(r.newest, row.TS)
		table.Add(r.id, &row, hash)
		b.tx.entries++
		change.Entry = Entry{entries[i].Timestamp, row.Value, expiry}
		b.recordChange(r, &change)
	}
	return added, b.applyMaxLen(key, r)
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

// findEqual returns the visible row with the same timestamp and value, if any.
// It merges only the sources whose Bloom filters match the row, which is usually none.
func (b *Batch) findEqual(r *record, row *rows.Row, hash uint64) (*rows.Row, error) {
	b.matching = b.view.head.table.AppendMatching(b.matching[:0], r.id, row.TS, hash)
	for _, sealed := range b.view.sealed {
		b.matching = sealed.table.AppendMatching(b.matching, r.id, row.TS, hash)
	}
	for _, s := range b.view.version.sources[r.options.class()] {
		if row.TS < s.Floor {
			continue
		}
		may, err := filesMayHold(s.Nodes, r.id, row.TS, hash)
		if err != nil {
			return nil, err
		}
		if may {
			b.matching = append(b.matching, s)
		}
	}
	if len(b.matching) == 0 {
		return nil, nil
	}
	scan := scanners.Get().(*scanner)
	defer scan.release()
	// Backwards, so that the newest version comes first however many it replaced.
	scan.Reset(b.matching, rows.Query{
		Horizon: r.horizon(b.view.Clock(), rows.Interval{Lo: row.TS, Hi: row.TS}),
		Reverse: true,
		Start:   &rows.Row{TS: row.TS, Value: row.Value, Seq: math.MaxUint64},
	})
	if found := scan.Next(); found != nil && bytes.Equal(found.Value, row.Value) {
		return found, nil
	}
	return nil, scan.Err()
}

func filesMayHold(nodes []rows.Node, log rows.LogID, ts, hash uint64) (may bool, err error) {
	if len(nodes) > 1 {
		nodes = rows.Narrow(nodes, log, rows.Interval{Lo: ts, Hi: ts})
	}
	for i := 0; i < len(nodes) && !may && err == nil; i++ {
		switch file, isFile := nodes[i].Lazy.(*segment.Reader); {
		case ts < nodes[i].MinTS || ts > nodes[i].MaxTS:
		case isFile:
			may, err = file.MayHold(log, ts, hash)
		default:
			may, err = filesMayHold(nodes[i].Kids, log, ts, hash)
		}
	}
	return may, err
}

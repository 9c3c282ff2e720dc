package storage

import (
	"github.com/tidwall/btree"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// logTable finds a log by its key. Copies share what neither has changed.
type logTable = btree.Map[string, *record]

// record is all that is known of a log apart from its rows. One that a view can
// see is never changed.
type record struct {
	id         rows.LogID
	options    Options
	cutoff     uint64 // a rank; see cutoffAt
	version    TxID
	newest     uint64 // no row ever had a higher rank
	tombstones rows.Tombstones

	edit  uint64 // the writer may change the record in place during this edit
	epoch uint64 // the last memtable whose list of dirty keys has the record
}

// missing is what a key without a log reads as.
var missing = new(record)

// cutoffAt returns the cutoff, which Retain moves without any write.
func (r *record) cutoffAt(now Instant) uint64 {
	if r.options.Retain == 0 {
		return r.cutoff
	}
	return max(r.cutoff, r.options.rankAt(now-Instant(r.options.Retain.Milliseconds())))
}

func (r *record) horizon(now Instant, within rows.Interval) rows.Horizon {
	within.Lo = max(within.Lo, r.cutoffAt(now))
	return rows.Horizon{Log: r.id, Within: within, Now: int64(now), Tombstones: r.tombstones}
}

// append encodes a record. That of a missing log is empty.
func (r *record) append(buf []byte) []byte {
	if r == missing {
		return buf
	}
	buf = codec.AppendUints(buf, uint64(r.id))
	buf = r.options.append(buf)
	buf = codec.AppendUints(buf, r.cutoff, uint64(r.version), r.newest, uint64(len(r.tombstones)))
	for _, t := range r.tombstones {
		buf = codec.AppendUints(buf, t.Lo, t.Hi-t.Lo, t.Seq)
	}
	return buf
}

func decodeRecord(d *codec.Decoder) *record {
	if d.Len() == 0 {
		return missing
	}
	r := &record{
		id:      rows.LogID(d.Uint()),
		options: decodeOptions(d),
		cutoff:  d.Uint(),
		version: TxID(d.Uint()),
		newest:  d.Uint(),
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		lo := d.Uint()
		hi := lo + d.Uint()
		seq := d.Uint()
		r.tombstones = append(r.tombstones, rows.Tombstone{Interval: rows.Interval{Lo: lo, Hi: hi}, Seq: seq})
	}
	return r
}

func lookup(logs *logTable, key string) *record {
	if r, ok := logs.Get(key); ok {
		return r
	}
	return missing
}

type keyedRecord struct {
	key    string
	record *record
}

// flushedLogs is the table of logs as of a flush. Compaction uses no other,
// so that no file is ahead of its manifest.
type flushedLogs struct {
	byKey      *logTable
	byID       *btree.Map[rows.LogID, *record]
	tombstoned *btree.Map[rows.LogID, string] // the keys of the logs that have tombstones
}

// flushedLogs returns the table as of the last flush. A row that it hides stays
// hidden, so a compaction may use a newer table than its version's.
func (s *Store) flushedLogs() flushedLogs { return s.state.Load().flushed }

func newFlushedLogs(logs *logTable) flushedLogs {
	f := flushedLogs{logs, new(btree.Map[rows.LogID, *record]), new(btree.Map[rows.LogID, string])}
	logs.Scan(func(key string, r *record) bool {
		f.index(key, r)
		return true
	})
	return f
}

func (f flushedLogs) index(key string, r *record) {
	f.byID.Set(r.id, r)
	if len(r.tombstones) > 0 {
		f.tombstoned.Set(r.id, key)
	}
}

// advance returns the table for logs, which differs from f by the changed records.
func (f flushedLogs) advance(logs *logTable, changed []keyedRecord) flushedLogs {
	next := flushedLogs{logs, f.byID.Copy(), f.tombstoned.Copy()}
	for _, k := range changed {
		old := lookup(f.byKey, k.key)
		r := k.record
		if len(old.tombstones) > 0 {
			next.tombstoned.Delete(old.id)
		}
		if old != missing && old.id != r.id {
			next.byID.Delete(old.id)
		}
		if r != missing {
			next.index(k.key, r)
		}
	}
	return next
}

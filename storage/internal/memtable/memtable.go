// Package memtable holds recent rows in memory, sorted as they arrive, so that
// readers never sort and never lock.
package memtable

import (
	"iter"
	"math"

	"github.com/tidwall/btree"

	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	slabBytes = 64 << 10
	// logBytes is what a log costs before its first row.
	logBytes = 256
	// budgetPerFilterByte leaves the filter 8 bits for the smallest row.
	budgetPerFilterByte = rows.RowBytes
)

// Table is a memtable with one writer. Copies made by Freeze are for readers.
type Table struct {
	logs   *btree.Map[rows.LogID, *log]
	owner  *owner       // the logs with this owner are in no frozen copy
	recent *log         // the log written last, if it is owned
	filter bloom.Filter // of the late rows, once there are any
	slab   []byte
	bytes  int64

	budgetBytes int64
	lateRows    int
}

// owner has a size, so that each has its own address.
type owner struct{ _ byte }

// New returns an empty table, sized for a budget. A log's buffer for late rows
// holds lateRows of them.
func New(budgetBytes int64, lateRows int) Table {
	return Table{
		logs:        new(btree.Map[rows.LogID, *log]),
		owner:       new(owner),
		budgetBytes: budgetBytes,
		lateRows:    lateRows,
	}
}

// Freeze returns a copy that later writes to t do not change. Either of the two
// may be written from then on, but not both: they share spare capacity.
func (t *Table) Freeze() Table {
	frozen := *t
	frozen.logs = t.logs.Copy()
	frozen.owner = new(owner)
	frozen.recent = nil
	t.owner = new(owner)
	t.recent = nil
	return frozen
}

// Bytes estimates the memory in use.
func (t *Table) Bytes() int64 { return t.bytes }

// Add inserts a row and copies its value. AppendMatching needs the bloom.Hash of a
// row that is not past all others of its log.
func (t *Table) Add(id rows.LogID, r *rows.Row, hash uint64) {
	kept := *r
	kept.Value = t.copyValue(r.Value)
	t.bytes += int64(rows.RowBytes + len(r.Value))
	l := t.writable(id)
	if len(l.tail) == 0 || rows.Compare(r, &l.tail[len(l.tail)-1]) >= 0 {
		l.addInOrder(&kept)
		return
	}
	if t.filter == nil {
		t.filter = bloom.New(int(t.budgetBytes / budgetPerFilterByte))
	}
	t.filter.Add(hash)
	l.addLate(&kept, t.lateRows)
}

// AppendMatching is AppendSources, unless the table surely has no row with this
// timestamp and hash. All copies share one filter, so only the writer may ask.
func (t *Table) AppendMatching(sources []rows.Source, id rows.LogID, ts, hash uint64) []rows.Source {
	if l, ok := t.logs.Get(id); ok && (l.lateSpan.Contains(ts) && t.filter.MayHold(hash) || l.holdsInOrder(ts)) {
		return l.appendSources(sources)
	}
	return sources
}

func (t *Table) copyValue(value []byte) []byte {
	if len(value) > slabBytes/8 {
		return append([]byte(nil), value...)
	}
	if len(value) > cap(t.slab)-len(t.slab) {
		t.slab = make([]byte, 0, slabBytes)
	}
	start := len(t.slab)
	t.slab = append(t.slab, value...)
	return t.slab[start:len(t.slab):len(t.slab)]
}

func (t *Table) writable(id rows.LogID) *log {
	if t.recent != nil && t.recent.id == id {
		return t.recent
	}
	l, ok := t.logs.Get(id)
	switch {
	case !ok:
		l = &log{id: id, owner: t.owner, lateSpan: rows.Interval{Lo: math.MaxUint64}}
		t.logs.Set(id, l)
		t.bytes += logBytes
	case l.owner != t.owner:
		owned := *l
		owned.owner = t.owner
		owned.lateShared = true
		l = &owned
		t.logs.Set(id, l)
	}
	t.recent = l
	return l
}

// AppendSources appends the sorted runs that hold a log's rows.
func (t *Table) AppendSources(sources []rows.Source, id rows.LogID) []rows.Source {
	if l, ok := t.logs.Get(id); ok {
		return l.appendSources(sources)
	}
	return sources
}

// Logs yields the logs that have rows, in order.
func (t *Table) Logs() iter.Seq[rows.LogID] {
	return func(yield func(rows.LogID) bool) {
		t.logs.Scan(func(id rows.LogID, _ *log) bool { return yield(id) })
	}
}

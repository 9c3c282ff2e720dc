// Package memtable holds recent rows in memory, sorted as they arrive, so that
// readers never sort and never lock.
package memtable

import (
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	slabBytes = 64 << 10
	// budgetPerFilterByte leaves the filter 8 bits for the smallest row.
	budgetPerFilterByte = rows.RowBytes
)

// Table is what the logs of a memtable share: memory for their values, and a filter
// of their late rows. It has one writer. A copy of the struct is a stable view.
type Table struct {
	filter bloom.Filter // once there are late rows
	slab   []byte
	bytes  int64

	budgetBytes int64
	lateRows    int
}

// New returns an empty table, sized for a budget. A log's buffer for late rows
// holds lateRows of them.
func New(budgetBytes int64, lateRows int) Table {
	return Table{budgetBytes: budgetBytes, lateRows: lateRows}
}

// Bytes estimates the memory in use.
func (t *Table) Bytes() int64 { return t.bytes }

// Add inserts a row into one of the table's logs, and copies its value. MayHold needs
// the bloom.Hash of a row that is not past all others of its log.
func (t *Table) Add(l *Log, id rows.LogID, r *rows.Row, hash uint64) {
	kept := *r
	kept.Value = t.copyValue(r.Value)
	t.bytes += int64(rows.RowBytes + len(r.Value))
	if len(l.tail) == 0 || rows.Compare(r, &l.tail[len(l.tail)-1]) >= 0 {
		l.addInOrder(id, &kept)
		return
	}
	if t.filter == nil {
		t.filter = bloom.New(int(t.budgetBytes / budgetPerFilterByte))
	}
	t.filter.Add(hash)
	if l.more == nil {
		t.bytes += overflowBytes
	}
	l.ownOverflow().addLate(id, &kept, t.lateRows)
}

// MayHold reports false only if a log has no row with this place and hash. All
// copies share one filter, so only the writer may ask.
func (t *Table) MayHold(l *Log, id rows.LogID, at rows.Place, hash uint64) bool {
	return l.more != nil && l.more.lateSpan.Contains(at) && t.filter.MayHold(hash) || l.holdsInOrder(id, at)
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

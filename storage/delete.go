package storage

import (
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	// A delete of up to maxWithdrawnRows, with up to maxWithdrawnBytes of values, writes
	// anti-rows. They cost no memory once they are flushed, and a count no page.
	maxWithdrawnRows  = 16
	maxWithdrawnBytes = 4 << 10
	// A scan steps over each such pair, so a stretch with maxDeadRows gets a tombstone.
	maxDeadRows = 32
)

// DeleteRange removes the entries that are in the range now, in a time that does
// not depend on their number.
func (b *Batch) DeleteRange(key string, within Range) error {
	if err := b.checkLimits(key, 0, 0); err != nil {
		return err
	}
	l := b.view.Log(key)
	d, err := l.planDeletion(l.log.options.interval(within))
	if err != nil || d == nil {
		return err
	}
	log := b.touch(l)
	head := b.view.head
	if d.needsTombstone {
		head.addTombstone(b.writer.edit, rows.Tombstone{Log: log.id, Interval: d.gap, Seq: b.nextSeq()})
	} else {
		for i := range d.rows {
			b.withdraw(log, &d.rows[i])
		}
	}
	log.shrink(d.count, d.counted)
	switch {
	case d.isFirst && d.isLast:
		log.setEmpty()
	case d.isFirst:
		log.oldest = d.gap.Hi.Next().TS
	}
	b.recordChange(log, &Change{Kind: RangeDeleted, Key: key, Range: within})
	return nil
}

// withdraw writes a row's anti-row.
func (b *Batch) withdraw(log *logState, row *rows.Row) {
	anti := row.Withdrawal()
	b.view.head.table.Add(&log.rows, log.id, &anti, bloom.Hash(uint64(log.id), row.TS, row.Value))
}

// deletion says how to remove some entries. Replicas may choose differently, since no
// read can tell.
type deletion struct {
	// rows are the entries, unless it needs a tombstone. They are copies, since a late
	// row moves when an anti-row joins it.
	rows           []rows.Row
	needsTombstone bool
	// count is their number, if they were counted.
	count   int64
	counted bool
	// gap reaches from the entry before them to the one after, without either. A tombstone
	// covers all of it, and so joins its neighbours.
	gap             rows.Interval
	isFirst, isLast bool
	deadRows        int64 // in the gap
}

// planDeletion returns nil if the interval has no entry.
func (l Log) planDeletion(within rows.Interval) (*deletion, error) {
	if within.Intersect(l.log.bounds(l.view.Clock())).Empty() {
		return nil, l.err
	}
	d := &deletion{gap: rows.Everything}
	after, err := d.collect(l, within)
	if err != nil || len(d.rows) == 0 {
		return nil, err
	}
	d.count = int64(len(d.rows))
	d.counted = true
	if d.needsTombstone {
		d.count, d.counted, err = l.countIfQuick(within)
	}
	if err == nil && d.needsTombstone && within.Hi != rows.End {
		after, err = d.nearest(l, rows.Interval{Lo: within.Hi.Next(), Hi: rows.End}, false)
	}
	var before *rows.Row
	if err == nil && within.Lo != (rows.Place{}) {
		before, err = d.nearest(l, rows.Interval{Hi: within.Lo.Previous()}, true)
	}
	d.isFirst = before == nil
	d.isLast = after == nil
	if before != nil {
		d.gap.Lo = before.Next()
	}
	if after != nil {
		d.gap.Hi = after.Previous()
	} else {
		d.gap.Hi = rows.Times(0, l.log.newest).Hi
	}
	d.needsTombstone = d.needsTombstone || d.deadRows >= maxDeadRows || l.view.head.tombstones.Overlaps(l.log.id, d.gap)
	return d, err
}

// scanWithDead also passes the dead rows before the log's oldest entry, which a late
// entry can bring back into every scan's way.
func (l Log) scanWithDead(within rows.Interval, reverse bool) *scanner {
	head := l.view.head
	within = within.Intersect(rows.Times(l.log.cutoffAt(Instant(head.Clock)), l.log.newest))
	return l.query(rows.Query{Horizon: rows.NewHorizon(l.log.id, within, head.Clock, head.tombstones), Reverse: reverse})
}

// collect takes the entries in an interval, and returns the one after them. It gives up
// once they are too many for anti-rows.
func (d *deletion) collect(l Log, within rows.Interval) (after *rows.Row, err error) {
	scan := l.scanWithDead(rows.Everything.From(within.Lo), false)
	defer scan.release()
	bytes := 0
	row := scan.Next()
	for ; row != nil && !within.Hi.Less(row.Place); row = scan.Next() {
		d.rows = append(d.rows, *row)
		bytes += len(row.Value)
		if len(d.rows) > maxWithdrawnRows || bytes > maxWithdrawnBytes {
			d.needsTombstone = true
			return nil, nil
		}
	}
	d.deadRows += scan.Skipped()
	return row, scan.failure()
}

// nearest returns the first entry of an interval in some direction, or nil.
func (d *deletion) nearest(l Log, within rows.Interval, reverse bool) (*rows.Row, error) {
	scan := l.scanWithDead(within, reverse)
	defer scan.release()
	row := scan.Next()
	d.deadRows += scan.Skipped()
	return row, scan.failure()
}

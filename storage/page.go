package storage

import (
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// PageQuery asks for a part of a range.
type PageQuery struct {
	Range
	Reverse bool
	// After is the cursor of the previous page, or nil for the first.
	After []byte
	// A page ends at MaxEntries, or once its values take MaxBytes. It has at least
	// one entry if any is left. Zero MaxBytes is no limit.
	MaxEntries, MaxBytes int
}

// Page returns entries, and a cursor unless they are the last. A cursor is a
// position between entries, so it is valid in any view of any store that was given
// the same batches, whatever became of those entries.
func (l Log) Page(q PageQuery) (entries []Entry, cursor []byte, err error) {
	var start *rows.Row
	if q.After != nil {
		if start, err = decodeCursor(q.After); err != nil {
			return nil, nil, err
		}
	}
	scan := l.scan(l.log.options.interval(q.Range), q.Reverse, start)
	defer scan.release()
	var last *rows.Row
	var bytes int
	for row := scan.Next(); row != nil; row = scan.Next() {
		if last != nil && (len(entries) >= q.MaxEntries || q.MaxBytes > 0 && bytes >= q.MaxBytes) {
			return entries, encodeCursor(separator(last, row, q.Reverse)), nil
		}
		entries = append(entries, l.log.options.entry(row))
		last = row
		bytes += len(row.Value)
	}
	return entries, nil, scan.failure()
}

// separator returns a short position between two adjacent rows. It has a sequence
// only between duplicates: elsewhere a new time to live may change a row's.
func separator(last, next *rows.Row, reverse bool) rows.Row {
	low := last
	high := next
	if reverse {
		low = next
		high = last
	}
	switch {
	case low.TS != high.TS && reverse:
		return rows.Row{Place: high.Place}
	case low.TS != high.TS:
		return rows.Row{Place: rows.Place{TS: low.TS + 1}}
	}
	shared := 0
	for shared < len(low.Value) && low.Value[shared] == high.Value[shared] {
		shared++
	}
	if shared < len(high.Value) {
		return rows.Row{Place: high.Place, Value: high.Value[:shared+1]}
	}
	return rows.Row{Place: high.Place, Value: high.Value, Seq: high.Seq}
}

// cursorVersion starts a cursor. Clients keep cursors, so every version is read for ever.
const cursorVersion = 1

func encodeCursor(at rows.Row) []byte {
	buf := codec.AppendUints(nil, cursorVersion, at.TS, at.Seq)
	return codec.Seal(append(buf, at.Value...), 0)
}

func decodeCursor(cursor []byte) (*rows.Row, error) {
	body, err := codec.Unseal(cursor)
	d := codec.NewDecoder(body)
	version := d.Uint()
	at := &rows.Row{Place: rows.Place{TS: d.Uint()}, Seq: d.Uint()}
	at.Value = d.Take(uint64(d.Len()))
	if err != nil || d.Err() != nil || version != cursorVersion {
		return nil, ErrCursor
	}
	return at, nil
}

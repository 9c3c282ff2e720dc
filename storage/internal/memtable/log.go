package memtable

import (
	"math"
	"slices"
	"sort"

	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	// chunkRows is the unit in which reads skip and count.
	chunkRows = 256
	// fanIn runs of one tier merge into a run of the next.
	fanIn = 8
	// maxCopiedRows is the longest late buffer that is copied away from readers. A
	// longer one becomes a run as it is.
	maxCopiedRows = 12
	// overflowBytes is the memory that an overflow takes.
	overflowBytes = 112
)

// Log holds one log's rows. Rows in order are appended to the tail. Late rows go
// into a small sorted buffer; a full one becomes a run, and runs merge in tiers.
// A shuffled load thus fills the whole memtable, as an ordered one does.
//
// Forks share the slices, so nothing below a slice's length is written, except in a
// late buffer that is not shared. The zero value is empty.
type Log struct {
	tail   []rows.Row
	more   *overflow // nil in most small logs
	shared bool      // whether a reader can see more
}

// overflow is all of a log but its tail.
type overflow struct {
	chunks     []rows.Node // earlier tails
	late       []rows.Row
	lateShared bool
	runs       []run         // by falling tier
	lateSpan   rows.Interval // of the late buffer and the runs
}

type run struct {
	chunks []rows.Node
	tier   int
}

// Fork returns a copy to which rows can be added without changing l. The copy
// before it, if any, must be out of use: they share spare capacity.
func (l *Log) Fork() Log { return Log{tail: l.tail, more: l.more, shared: true} }

// Empty reports whether the log has no row.
func (l *Log) Empty() bool { return len(l.tail) == 0 }

// Touch reads a byte of the newest value, to bring that and its row into the processor's cache.
func (l *Log) Touch() byte {
	if n := len(l.tail); n > 0 && len(l.tail[n-1].Value) > 0 {
		value := l.tail[n-1].Value
		return value[0] + value[len(value)-1]
	}
	return 0
}

func (l *Log) ownOverflow() *overflow {
	switch {
	case l.more == nil:
		l.more = &overflow{lateSpan: rows.Nothing}
	case l.shared:
		owned := *l.more
		owned.lateShared = true
		l.more = &owned
	}
	l.shared = false
	return l.more
}

func (l *Log) addInOrder(id rows.LogID, r *rows.Row) {
	if len(l.tail) == chunkRows {
		more := l.ownOverflow()
		more.chunks = appendChunks(more.chunks, id, l.tail)
		l.tail = make([]rows.Row, 0, chunkRows)
	}
	l.tail = append(l.tail, *r)
}

// holdsInOrder reports whether any row that came in order may lie at a place.
func (l *Log) holdsInOrder(id rows.LogID, p rows.Place) bool {
	at := rows.Interval{Lo: p, Hi: p}
	if l.more == nil || !p.Less(l.tail[0].Place) {
		return len(rows.Clip(l.tail, at)) > 0
	}
	chunks := rows.Narrow(l.more.chunks, id, at)
	return len(chunks) > 0 && len(rows.Clip(chunks[0].Loader.(rows.Chunk), at)) > 0
}

func (o *overflow) addLate(id rows.LogID, r *rows.Row, lateRows int) {
	o.lateSpan = rows.Times(min(o.lateSpan.Lo.TS, r.TS), max(o.lateSpan.Hi.TS, r.TS))
	if o.lateShared {
		if len(o.late) > maxCopiedRows {
			o.sealLate(id)
		}
		o.late = append(make([]rows.Row, 0, len(o.late)+1), o.late...)
		o.lateShared = false
	}
	at := sort.Search(len(o.late), func(i int) bool { return rows.Compare(&o.late[i], r) > 0 })
	o.late = slices.Insert(o.late, at, *r)
	if len(o.late) >= lateRows {
		o.sealLate(id)
		o.late = make([]rows.Row, 0, lateRows)
	}
}

// sealLate turns the late buffer into a run.
func (o *overflow) sealLate(id rows.LogID) {
	o.runs = append(slices.Clip(o.runs), run{chunks: appendChunks(nil, id, o.late)})
	o.late = nil
	for n := len(o.runs); n >= fanIn && o.runs[n-fanIn].tier == o.runs[n-1].tier; n = len(o.runs) {
		merged := merge(id, o.runs[n-fanIn:])
		clear(o.runs[n-fanIn:])
		o.runs = append(o.runs[:n-fanIn], merged)
	}
}

func merge(id rows.LogID, runs []run) run {
	var sources []rows.Source
	var total int64
	for _, r := range runs {
		sources = append(sources, rows.Source{Nodes: r.chunks})
		for i := range r.chunks {
			total += r.chunks[i].Count
		}
	}
	var m rows.Merge
	m.Reset(sources, rows.Query{Horizon: rows.Horizon{Log: id, Within: rows.Everything, Now: math.MinInt64}, KeepAntis: true})
	sorted := make([]rows.Row, 0, total)
	for r := m.Next(); r != nil; r = m.Next() {
		sorted = append(sorted, *r)
	}
	return run{chunks: appendChunks(nil, id, sorted), tier: runs[0].tier + 1}
}

func appendChunks(chunks []rows.Node, id rows.LogID, sorted []rows.Row) []rows.Node {
	for chunk := range slices.Chunk(sorted, chunkRows) {
		chunks = append(chunks, rows.Node{Summary: rows.Summarize(id, chunk), Loader: rows.Chunk(chunk)})
	}
	return chunks
}

// AppendSources appends the sorted runs that hold the log's rows.
func (l *Log) AppendSources(sources []rows.Source) []rows.Source {
	if len(l.tail) > 0 {
		sources = append(sources, rows.Source{Rows: l.tail})
	}
	o := l.more
	if o == nil {
		return sources
	}
	if len(o.chunks) > 0 {
		sources = append(sources, rows.Source{Nodes: o.chunks})
	}
	if len(o.late) > 0 {
		sources = append(sources, rows.Source{Rows: o.late})
	}
	for _, r := range o.runs {
		sources = append(sources, rows.Source{Nodes: r.chunks})
	}
	return sources
}

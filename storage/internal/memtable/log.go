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
)

// log holds one log's rows. Rows in order are appended to the tail. Late rows go
// into a small sorted buffer; a full one becomes a run, and runs merge in tiers.
// A shuffled load thus fills the whole memtable, as an ordered one does.
//
// Frozen copies share the slices, so nothing below a slice's length is written,
// except in a late buffer that is not shared.
type log struct {
	id         rows.LogID
	owner      *owner
	chunks     []rows.Node // earlier tails
	tail       []rows.Row  // not empty
	late       []rows.Row
	lateShared bool
	runs       []run         // by falling tier
	lateSpan   rows.Interval // of the late buffer and the runs
}

type run struct {
	chunks []rows.Node
	tier   int
}

func (l *log) addInOrder(r *rows.Row) {
	if len(l.tail) == chunkRows {
		l.chunks = l.appendChunks(l.chunks, l.tail)
		l.tail = make([]rows.Row, 0, chunkRows)
	}
	l.tail = append(l.tail, *r)
}

// holdsInOrder reports whether any row that came in order has this timestamp.
func (l *log) holdsInOrder(ts uint64) bool {
	at := rows.Interval{Lo: ts, Hi: ts}
	if ts >= l.tail[0].TS {
		return len(rows.Clip(l.tail, at)) > 0
	}
	chunks := rows.Narrow(l.chunks, l.id, at)
	return len(chunks) > 0 && len(rows.Clip(chunks[0].Rows, at)) > 0
}

func (l *log) addLate(r *rows.Row, lateRows int) {
	l.lateSpan = rows.Interval{Lo: min(l.lateSpan.Lo, r.TS), Hi: max(l.lateSpan.Hi, r.TS)}
	if l.lateShared {
		if len(l.late) > maxCopiedRows {
			l.sealLate()
		}
		l.late = append(make([]rows.Row, 0, len(l.late)+1), l.late...)
		l.lateShared = false
	}
	at := sort.Search(len(l.late), func(i int) bool { return rows.Compare(&l.late[i], r) > 0 })
	l.late = slices.Insert(l.late, at, *r)
	if len(l.late) >= lateRows {
		l.sealLate()
		l.late = make([]rows.Row, 0, lateRows)
	}
}

// sealLate turns the late buffer into a run.
func (l *log) sealLate() {
	l.runs = append(slices.Clip(l.runs), run{chunks: l.appendChunks(nil, l.late)})
	l.late = nil
	for n := len(l.runs); n >= fanIn && l.runs[n-fanIn].tier == l.runs[n-1].tier; n = len(l.runs) {
		merged := l.merge(l.runs[n-fanIn:])
		clear(l.runs[n-fanIn:])
		l.runs = append(l.runs[:n-fanIn], merged)
	}
}

func (l *log) merge(runs []run) run {
	var sources []rows.Source
	var total int64
	for _, r := range runs {
		sources = append(sources, rows.Source{Nodes: r.chunks})
		for i := range r.chunks {
			total += r.chunks[i].Count
		}
	}
	var m rows.Merge
	m.Reset(sources, rows.Query{Horizon: rows.Horizon{Log: l.id, Within: rows.Everything, Now: math.MinInt64}})
	sorted := make([]rows.Row, 0, total)
	for r := m.Next(); r != nil; r = m.Next() {
		sorted = append(sorted, *r)
	}
	return run{chunks: l.appendChunks(nil, sorted), tier: runs[0].tier + 1}
}

func (l *log) appendChunks(chunks []rows.Node, sorted []rows.Row) []rows.Node {
	for chunk := range slices.Chunk(sorted, chunkRows) {
		chunks = append(chunks, rows.Node{Summary: rows.Summarize(l.id, chunk), Rows: chunk})
	}
	return chunks
}

func (l *log) appendSources(sources []rows.Source) []rows.Source {
	sources = append(sources, rows.Source{Rows: l.tail})
	if len(l.chunks) > 0 {
		sources = append(sources, rows.Source{Nodes: l.chunks})
	}
	if len(l.late) > 0 {
		sources = append(sources, rows.Source{Rows: l.late})
	}
	for _, r := range l.runs {
		sources = append(sources, rows.Source{Nodes: r.chunks})
	}
	return sources
}

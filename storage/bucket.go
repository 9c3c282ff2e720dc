package storage

import (
	"iter"
	"math"

	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Bucket counts the entries in one interval of timestamps.
type Bucket struct {
	Start Timestamp
	Count int64
}

// grid cuts the ranks into cells of one width, one of which starts at origin.
// The first and the last cell may be shorter.
type grid struct{ origin, width uint64 }

func (g grid) cell(rank uint64) rows.Interval {
	phase := g.origin % g.width
	if rank < phase {
		return rows.Times(0, phase-1)
	}
	lo := rank - (rank-phase)%g.width
	return rows.Times(lo, lo+min(g.width-1, math.MaxUint64-lo))
}

// Buckets yields the non-empty buckets of a range, oldest first. They start at
// multiples of width, or at the smallest timestamp. A width of 0 is taken as 1.
func (l Log) Buckets(within Range, width uint64) iter.Seq2[Bucket, error] {
	return func(yield func(Bucket, error) bool) {
		options := &l.log.options
		g := grid{options.rank(0), max(width, 1)}
		rest := options.interval(within)
		more := true
		for more {
			var err error
			rest, more, err = l.walkBuckets(g, rest, yield)
			if err != nil {
				yield(Bucket{}, err)
			}
		}
	}
}

// walkBuckets counts small buckets row by row. It counts the first large one from
// the summaries, and returns the ranks after it.
func (l Log) walkBuckets(g grid, within rows.Interval, yield func(Bucket, error) bool) (rest rows.Interval, more bool, err error) {
	const largeBucketRows = 256
	// As in countRows, only a merge with values tells what a compaction filter has left.
	byPlace := !l.view.version.Filtered
	scan := l.query(rows.Query{Horizon: l.horizon(within), PlacesOnly: byPlace, KeepAntis: byPlace})
	defer scan.release()
	row := scan.Next()
	for row != nil {
		cell := g.cell(row.TS)
		b := Bucket{Start: l.log.options.timestamp(cell.Lo.TS)}
		walked := 0
		for ; row != nil && row.TS <= cell.Hi.TS && walked < largeBucketRows; row = scan.Next() {
			walked++
			if row.IsAnti() {
				b.Count--
			} else {
				b.Count++
			}
		}
		if scan.Err() != nil {
			break
		}
		if walked == largeBucketRows {
			b.Count, err = l.count(cell.Intersect(within))
			rest = rows.Interval{Lo: cell.Hi.Next(), Hi: within.Hi}
			if err != nil || b.Count > 0 && !yield(b, nil) {
				return rest, false, err
			}
			return rest, cell.Hi.Less(within.Hi), nil
		}
		if b.Count > 0 && !yield(b, nil) {
			break
		}
	}
	return rest, false, scan.failure()
}

package segment

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// write returns a reader and the root node of a file whose ith log has the id i+1.
func write(options Options, logs [][]rows.Row) (*Reader, rows.Node) {
	file := must(vfs.NewMem().Create("/file"))
	out := blockfile.NewWriter(file, 0, 0)
	w := NewWriter(options)
	w.Start(out)
	for i, log := range logs {
		for j := range log {
			w.Add(rows.LogID(i+1), &log[j], true)
		}
	}
	summary := must(w.Finish())
	r := NewReader(blockfile.Reader{File: file, Size: out.Size()}, Format.Version, cache.New(1<<20))
	return r, rows.Node{Summary: summary, Loader: r}
}

// numbered returns rows with ids, many of them at one timestamp.
func numbered(rng *rand.Rand, count int) (log []rows.Row) {
	var at rows.Place
	for range count {
		if rng.IntN(30) == 0 {
			at = rows.Place{TS: at.TS + 1 + rng.Uint64()>>(16+rng.IntN(48))}
		}
		at.N += 1 + rng.Uint64()>>(16+rng.IntN(48))
		row := rows.Row{Place: at, Seq: rng.Uint64() >> 8, Expiry: rows.Never, Flags: rows.Numbered | rows.Fields*rows.Flags(rng.IntN(2))}
		row.Value = fmt.Appendf(nil, "message %d in a room", rng.IntN(1000))
		if rng.IntN(5) == 0 {
			row.Expiry = 1 + rng.Int64N(1<<40)
		}
		log = append(log, row)
	}
	return log
}

func readAll(sources []rows.Source, q rows.Query) (all []rows.Row) {
	var m rows.Merge
	m.Reset(sources, q)
	for row := m.Next(); row != nil; row = m.Next() {
		all = append(all, *row)
	}
	return must(all, m.Err())
}

func TestNumberedRowsAreFoundCountedDeletedAndEditedByTheirPlace(t *testing.T) {
	for seed := range uint64(24) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var logs, changes, want [][]rows.Row
		for range 40 {
			log := numbered(rng, 1+rng.IntN(1<<rng.IntN(10)))
			var changed, left []rows.Row
			for i, row := range log {
				switch action := rng.IntN(10); {
				case action == 0 || i == 0:
					changed = append(changed, row.Withdrawal())
				case action == 1:
					changed = append(changed, row.Withdrawal())
					row.Seq++
					row.Value = []byte("edited")
					changed = append(changed, row)
					left = append(left, row)
				default:
					left = append(left, row)
				}
			}
			logs = append(logs, log)
			changes = append(changes, changed)
			want = append(want, left)
		}
		options := Options{PageBytes: 1 << (6 + seed%6), Effort: press.Effort(seed % 4), CleanSeq: 1 << 60}
		_, older := write(options, logs)
		_, newer := write(options, changes)
		sources := []rows.Source{{Nodes: []rows.Node{older}}, {Nodes: []rows.Node{newer}}}
		for i, log := range logs {
			within := rows.Interval{Lo: log[rng.IntN(len(log))].Place, Hi: log[rng.IntN(len(log))].Next()}
			expected := slices.Clone(rows.Clip(want[i], within))
			q := rows.Query{Horizon: rows.Horizon{Log: rows.LogID(i + 1), Within: within}, Reverse: rng.IntN(2) == 0}
			if q.Reverse {
				slices.Reverse(expected)
			}
			got := readAll(sources, q)
			tally := must(rows.Count(sources, &q.Horizon))
			if len(got)+len(expected) > 0 && !reflect.DeepEqual(got, expected) || tally.Rows-tally.Antis != int64(len(expected)) {
				t.Fatalf("seed %d, log %d: read %d rows and counted %+v, want %d", seed, i+1, len(got), tally, len(expected))
			}
		}
	}
}

func TestPagesFitTheirLogs(t *testing.T) {
	const pageBytes = 16 << 10
	rng := rand.New(rand.NewPCG(1, 1))
	var logs [][]rows.Row
	for i := range 200 {
		logs = append(logs, numbered(rng, []int{5, 5, 5, 300, 300 + i/100*5700}[i%5]))
	}
	r, _ := write(Options{PageBytes: pageBytes, Effort: press.Normal}, logs)
	s := must(r.Scan(rows.Key{}))
	largest := map[int]int{} // page, by the rows of a log in it
	newest := 0              // page with a log's last row
	for must(s.Next()) {
		page := must(s.Page(rows.WithValues))
		for i, f := range page.Fragments {
			log := logs[f.Log-1]
			largest[len(log)] = max(largest[len(log)], len(page.Rows))
			if run := page.Fragment(i); f.Log > fewLogs && run[len(run)-1].Place == log[len(log)-1].Place {
				newest = max(newest, len(page.Rows))
			}
		}
	}
	const rowsInPage = pageBytes / 30
	if largest[5] > rowsInPage/6 || largest[300] > rowsInPage/6 || largest[6000] < rowsInPage*9/10 || newest > rowsInPage/6 {
		t.Errorf("the most rows in a page are %v, and %d with a log's newest", largest, newest)
	}
	if s.index.dictionary.Bytes == 0 {
		t.Error("the small pages have no dictionary")
	}
}

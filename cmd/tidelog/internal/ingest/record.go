package ingest

import (
	"cmp"
	"errors"
	"io"
	"strings"
)

// A record is a row of a table, which quoted line breaks spread over lines.
type record struct {
	line  int64
	cells []string
	fault error
}

// cell is empty past the end of a short record.
func (r record) cell(column int) string {
	if column < len(r.cells) {
		return r.cells[column]
	}
	return ""
}

// filled counts the cells that are not empty.
func (r record) filled() int {
	n := 0
	for _, cell := range r.cells {
		if cell != "" {
			n++
		}
	}
	return n
}

var errOpenQuote = errors.New("a quote is opened and not closed")

// readRecord reads RFC 4180, and also what people write: spaces around cells,
// which are dropped, and quotes in the midst of one, which are kept. encoding/csv
// allows those only in a mode where a stray quote silently swallows the rows
// after it, and it puts no bound on a record. The cells reuse room.
func readRecord(q *lines, delimiter byte, room []string) (record, error) {
	l, err := q.next()
	if err != nil {
		return record{}, err
	}
	r := record{line: l.number, cells: room[:0], fault: l.fault}
	rest := l.text
	more := true
	for more {
		var cell string
		quoted := false
		if opened, ok := strings.CutPrefix(strings.TrimLeft(rest, " "), `"`); ok {
			if cell, opened, quoted, err = r.quotedCell(q, opened, delimiter); err != nil {
				return record{}, err
			} else if quoted {
				rest = opened
			}
		}
		end := strings.IndexByte(rest, delimiter)
		more = end >= 0
		if !more {
			end = len(rest)
		}
		if !quoted {
			cell = strings.TrimSpace(rest[:end])
		}
		r.cells = append(r.cells, cell)
		rest = rest[min(end+1, len(rest)):]
	}
	return r, nil
}

// quotedCell reads on from an opening quote. If the closing one is on the same
// line but does not end the cell, they were a part of its text, and quoted is false.
func (r *record) quotedCell(q *lines, text string, delimiter byte) (cell, rest string, quoted bool, err error) {
	var b strings.Builder
	var taken []line
	for {
		part, after, closed := strings.Cut(text, `"`)
		b.WriteString(part)
		if closed && strings.HasPrefix(after, `"`) {
			b.WriteByte('"')
			text = after[1:]
			continue
		}
		if closed {
			after = strings.TrimLeft(after, " ")
			quoted = after == "" || after[0] == delimiter
			if quoted || taken == nil {
				return b.String(), after, quoted, nil
			}
			break
		}
		l, err := q.peek()
		if errors.Is(err, io.EOF) || b.Len() > maxValueBytes {
			break
		} else if err != nil {
			return "", "", false, err
		}
		q.take()
		b.WriteByte('\n')
		text = l.text
		taken = append(taken, l)
		r.fault = cmp.Or(r.fault, l.fault)
	}
	// The lines after a stray quote are rows of their own, and must not be skipped with it.
	q.putBack(taken)
	r.fault = errOpenQuote
	return "", "", true, nil
}

// sampleRecords returns the records of a sample that are not blank.
func sampleRecords(sample []line, delimiter byte) []record {
	var records []record
	q := &lines{ready: sample}
	for {
		r, err := readRecord(q, delimiter, nil)
		if err != nil {
			return records
		}
		if r.filled() > 0 {
			records = append(records, r)
		}
	}
}

// findDelimiter returns the one that cuts the most rows into equally many
// cells, and how many rows those are.
func findDelimiter(sample []line, preferred byte) (delimiter byte, evenRows int) {
	// Excel's own way to say it.
	if declared, ok := strings.CutPrefix(strings.ToLower(sample[0].text), "sep="); ok && len(declared) == 1 {
		return declared[0], len(sample)
	}
	delimiter = preferred
	width := 1
	for _, candidate := range []byte{preferred, '\t', ',', ';', '|'} {
		records := sampleRecords(sample[:min(len(sample), shapeLines)], candidate)
		rows := map[int]int{}
		for _, r := range records {
			n := len(r.cells)
			rows[n]++
			if n > 1 && (rows[n] > evenRows || rows[n] == evenRows && n > width) {
				delimiter = candidate
				evenRows = rows[n]
				width = n
			}
		}
	}
	return delimiter, evenRows
}

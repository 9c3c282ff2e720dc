package ingest

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
)

// A tableParser reads CSV and TSV.
type tableParser struct {
	lines     *lines
	clock     *clock
	delimiter byte

	header      record // Its line is 0 if there is none.
	names       []string
	timeColumns []int
	valueColumn int // -1 for the whole row.

	cells  []string
	object []byte

	above, repeats, short int64
}

func newTableParser(q *lines, sample []line, c *clock, options Options) (*tableParser, error) {
	p := &tableParser{lines: q, clock: c, delimiter: options.Delimiter, valueColumn: -1}
	if p.delimiter == 0 {
		usual := byte(',')
		if options.Format == TSV {
			usual = '\t'
		}
		p.delimiter, _ = findDelimiter(sample, usual)
	}
	records := sampleRecords(sample, p.delimiter)
	if at := findHeader(records, options); at >= 0 {
		p.header = records[at]
		p.above = int64(at)
		records = records[at+1:]
	} else if len(records) > 0 {
		p.header.cells = make([]string, len(records[0].cells))
	} else {
		return nil, errors.New("the table has neither a header nor rows")
	}
	if p.header.fault != nil {
		return nil, fmt.Errorf("the header, line %d: %w", p.header.line, p.header.fault)
	}
	p.names = columnNames(p.header.cells)

	var fields []field
	for i := range min(len(p.names), maxSampledFields) {
		fields = append(fields, p.field(i, records))
	}
	if options.ValueField != "" {
		p.valueColumn = p.column(options.ValueField)
		if p.valueColumn < 0 {
			return nil, noSuchField("--value-field", options.ValueField, fields)
		}
	}
	if len(records) == 0 && namesTime(p.header, options) {
		return p, nil
	}
	parts, err := findTime(fields, func(name string) (field, bool) {
		if at := p.column(name); at >= 0 {
			return p.field(at, records), true
		}
		return field{}, false
	}, c, options)
	for _, part := range parts {
		p.timeColumns = append(p.timeColumns, slices.Index(p.names, part.name))
	}
	return p, err
}

// column finds one by its name, or else by its position, or returns -1.
func (p *tableParser) column(name string) int {
	if at := slices.Index(p.names, columnName(name)); at >= 0 {
		return at
	}
	if position, err := strconv.Atoi(name); err == nil && position >= 1 && position <= len(p.names) {
		return position - 1
	}
	return -1
}

func (p *tableParser) field(column int, records []record) field {
	f := field{name: p.names[column], values: make([]string, len(records))}
	for i, r := range records {
		f.values[i] = strings.TrimSpace(r.cell(column))
	}
	return f
}

func (p *tableParser) next() (Row, error) {
	for {
		r, err := readRecord(p.lines, p.delimiter, p.cells)
		if err != nil {
			return Row{}, err
		}
		p.cells = r.cells
		switch {
		case r.line <= p.header.line || r.filled() == 0 && r.fault == nil:
		case slices.Equal(r.cells, p.header.cells):
			p.repeats++
		default:
			row, err := p.row(r)
			if err != nil {
				return Row{}, &RowError{r.line, err}
			}
			return row, nil
		}
	}
}

func (p *tableParser) row(r record) (Row, error) {
	if r.fault != nil {
		return Row{}, r.fault
	}
	if extra := (record{cells: r.cells[min(len(p.names), len(r.cells)):]}); extra.filled() > 0 {
		return Row{}, fmt.Errorf("the row has %d cells, not %d: a cell that holds %q needs quotes", len(r.cells), len(p.names), p.delimiter)
	}
	if len(p.timeColumns) == 0 {
		return Row{}, errors.New("the row came too long after the header to learn its form from")
	}
	var text string
	for _, column := range p.timeColumns {
		text = joinTime(text, r.cell(column))
	}
	moment, err := p.clock.read(text)
	if err != nil {
		return Row{}, err
	}
	if len(r.cells) < len(p.names) && p.header.cells[len(r.cells)] != "" {
		p.short++
	}
	if p.valueColumn >= 0 {
		return Row{r.line, moment, r.cell(p.valueColumn)}, nil
	}
	return Row{r.line, moment, p.asObject(r)}, nil
}

// asObject keeps every cell a string: 007 and 1.10 are not the numbers 7 and 1.1.
func (p *tableParser) asObject(r record) string {
	b := append(p.object[:0], '{')
	for i, name := range p.names {
		if p.header.cells[i] == "" && r.cell(i) == "" {
			continue
		}
		if len(b) > 1 {
			b = append(b, ',')
		}
		b = display.AppendJSONString(append(display.AppendJSONString(b, name), ':'), r.cell(i))
	}
	p.object = append(b, '}')
	return string(p.object)
}

func (p *tableParser) buffered() bool {
	return p.lines.holds(func(l line) bool { return l.number > p.header.line && !l.blank() })
}

func (p *tableParser) describe() string {
	kind := fmt.Sprintf("a table with %q between cells", p.delimiter)
	switch p.delimiter {
	case ',':
		kind = "CSV"
	case '\t':
		kind = "TSV"
	}
	if p.header.line == 0 {
		kind += " without a header"
	}
	if len(p.timeColumns) == 0 {
		return kind + " without rows"
	}
	var names []string
	for _, column := range p.timeColumns {
		names = append(names, p.names[column])
	}
	return fmt.Sprintf("%s, with the time in %q (%v)", kind, strings.Join(names, ","), p.clock.layout)
}

func (p *tableParser) notes() []string {
	var notes []string
	if p.above > 0 {
		notes = append(notes, fmt.Sprintf("Passed over %s above the header, which is line %d.", display.Plural(p.above, "row"), p.header.line))
	}
	if p.repeats > 0 {
		notes = append(notes, fmt.Sprintf("Passed over %s of the header.", display.Plural(p.repeats, "repeat")))
	}
	if p.short > 0 {
		notes = append(notes, fmt.Sprintf("%s had fewer cells than the header; the last ones were taken as empty.", display.Plural(p.short, "row")))
	}
	return notes
}

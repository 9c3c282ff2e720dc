package ingest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

const (
	// A title and the details of an export take no more rows than this.
	maxRowsAboveHeader = 30
	// This many lines show the shape of a table.
	shapeLines = 200
)

// findHeader returns the position of the header among records, or -1 if they
// start with data. Titles and details above it are narrower than it, or lack a
// name for the time.
func findHeader(records []record, options Options) int {
	best := -1
	bestNamed := false
	dataWidth := 0 // Of the fullest row so far that holds a time.
	for i, r := range records[:min(len(records), maxRowsAboveHeader+1)] {
		width := r.filled()
		if holdsTime(r, options.Layout) {
			if bestNamed && 2*records[best].filled() > width {
				break
			}
			dataWidth = max(dataWidth, width)
			continue
		}
		named := namesTime(r, options) && (width > 1 || i == 0 && len(records[len(records)-1].cells) == 1)
		switch {
		case !slices.ContainsFunc(r.cells, func(cell string) bool { return cell != "" && !isNumber(cell) }):
		case width < dataWidth || width == dataWidth && !named: // A bad row among data.
		case best < 0 || named && !bestNamed || named == bestNamed && width > records[best].filled():
			best = i
			bestNamed = named
		}
	}
	return best
}

func holdsTime(r record, layout *timetext.Layout) bool {
	return slices.ContainsFunc(r.cells, timetext.NewPoll(layout).AddField)
}

// namesTime reports whether a cell reads like the name of the time's column,
// rather than a sentence that mentions a time.
func namesTime(r record, options Options) bool {
	wanted, _, _ := strings.Cut(options.TimeField, ",")
	return slices.ContainsFunc(r.cells, func(cell string) bool {
		return wanted != "" && !isNumber(wanted) && columnName(cell) == columnName(wanted) ||
			len(strings.Fields(cell)) <= 3 && !strings.ContainsAny(cell, ":=") && timeName.MatchString(cell)
	})
}

// looksLikeSeries reports whether most lines are a time, a comma and a number.
// Read as a log, a whole number would pass for the decimals of the second.
func looksLikeSeries(sample []line, options Options) bool {
	records := sampleRecords(sample, ',')
	readings := 0
	for _, r := range records {
		if len(r.cells) == 2 && isNumber(r.cells[1]) && strings.Contains(r.cells[0], ":") && holdsTime(r, options.Layout) {
			readings++
		}
	}
	return 2*readings > len(records)
}

// looksLikeTable takes any other table for one only if it has a header: without,
// reading it as a log loses nothing.
func looksLikeTable(sample []line, options Options) bool {
	sample = sample[:min(len(sample), shapeLines)]
	if looksLikeSeries(sample, options) {
		return true
	}
	delimiter, evenRows := findDelimiter(sample, ',')
	records := sampleRecords(sample, delimiter)
	at := findHeader(records, options)
	if at < 0 || records[at].filled() < 2 || 2*evenRows <= len(records)-at {
		return false
	}
	// A log's lines can be cut evenly too, but then the first has a time like the rest.
	header := records[at]
	for _, cell := range header.cells {
		if _, n := findDate(timetext.NewPoll(options.Layout), cell); n > 0 || len(epochWords(cell, timetext.Epoch)) > 0 {
			return false
		}
	}
	return namesTime(header, options) ||
		at+1 < len(records) && len(records[at+1].cells) == len(header.cells) && holdsTime(records[at+1], options.Layout)
}

// columnName makes the spellings of a name that people take for the same, the same.
func columnName(cell string) string {
	return strings.ToLower(strings.Join(strings.Fields(cell), " "))
}

// columnNames returns a distinct name for each cell of a header.
func columnNames(header []string) []string {
	names := make([]string, len(header))
	taken := map[string]bool{}
	for i, cell := range header {
		name := columnName(cell)
		if name == "" {
			name = fmt.Sprintf("column_%d", i+1)
		}
		for taken[name] {
			name = fmt.Sprintf("%s_%d", name, i+1)
		}
		names[i] = name
		taken[name] = true
	}
	return names
}

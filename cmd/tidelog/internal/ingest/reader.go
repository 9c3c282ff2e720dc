// Package ingest reads timestamped rows from CSV, TSV, JSON Lines and plain
// logs, in constant memory.
//
// The format and the time are found from a sample at the start of the file.
// Whatever the sample leaves open is an error that names the flag of `tidelog
// import` which settles it, and whatever was assumed is among the notes.
package ingest

import (
	"context"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// A Format is a kind of file.
type Format string

// The formats.
const (
	CSV   Format = "csv"
	TSV   Format = "tsv"
	JSONL Format = "jsonl"
	Log   Format = "log"
)

// Options override what would be found from the file. Zero fields do not.
type Options struct {
	Name       string // The file's, for its extension.
	Format     Format
	Encoding   Encoding
	Delimiter  byte
	TimeField  string // A name, a position from 1, or two of them with a comma.
	ValueField string
	Layout     *timetext.Layout
	Zone       *time.Location
	Year       int
}

// A Row is an entry, and where it starts in the file.
type Row struct {
	Line  int64
	Time  timetext.Moment
	Value string
}

// A RowError is a row that cannot be imported. Reading can go on after it.
type RowError struct {
	Line int64 // Where the row starts.
	Err  error
}

func (e *RowError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }
func (e *RowError) Unwrap() error { return e.Err }

// A parser reads the rows of one format.
type parser interface {
	next() (Row, error)
	buffered() bool
	describe() string
	notes() []string
}

// A Reader yields a file's rows in order.
type Reader struct {
	lines  *lines
	parser parser // nil if the file is blank.
	clock  *clock
}

// Open reads a sample of source. End ctx to stop reading it.
func Open(ctx context.Context, source io.Reader, options Options) (*Reader, error) {
	r := &Reader{lines: readLines(ctx, source, options.Encoding), clock: newClock(options)}
	sample, err := r.lines.sample()
	if err != nil || len(sample) == 0 {
		return r, err
	}
	if options.Format == "" {
		options.Format = findFormat(sample, options)
	}
	switch options.Format {
	case JSONL:
		r.parser, err = newJSONParser(r.lines, sample, r.clock, options)
	case Log:
		r.parser, err = newPlainParser(r.lines, sample, r.clock, options)
	default:
		r.parser, err = newTableParser(r.lines, sample, r.clock, options)
	}
	if err != nil {
		// Text that cannot be decoded is likelier the cause than what came of it.
		if at := slices.IndexFunc(sample, func(l line) bool { return l.fault != nil }); at >= 0 {
			return nil, fmt.Errorf("%w\nAlso, line %d: %w", err, sample[at].number, sample[at].fault)
		}
		return nil, err
	}
	return r, nil
}

func findFormat(sample []line, options Options) Format {
	switch filepath.Ext(strings.TrimSuffix(strings.ToLower(options.Name), ".gz")) {
	case ".csv":
		return CSV
	case ".tsv", ".tab":
		return TSV
	case ".jsonl", ".ndjson", ".json":
		return JSONL
	}
	switch {
	case options.Delimiter != 0:
		return CSV
	case looksLikeJSON(sample):
		return JSONL
	case looksLikeTable(sample, options):
		return CSV
	}
	return Log
}

// Next returns the next row, a *RowError, io.EOF, or why the file cannot be read on.
func (r *Reader) Next() (Row, error) {
	if r.parser == nil {
		return Row{}, io.EOF
	}
	row, err := r.parser.next()
	if err == nil && len(row.Value) > maxValueBytes {
		return Row{}, &RowError{row.Line, errValueTooLong}
	}
	return row, err
}

var errValueTooLong = fmt.Errorf("the value is longer than the limit of %d MiB", maxValueBytes>>20)

// Buffered reports whether Next can answer from the sample, without waiting for a pipe.
func (r *Reader) Buffered() bool { return r.lines.whole || r.parser.buffered() }

// Describe says how the file is read.
func (r *Reader) Describe() string {
	if r.parser == nil {
		return "an empty file"
	}
	return r.parser.describe()
}

// Notes lists what was assumed or passed over so far, in whole sentences.
func (r *Reader) Notes() []string {
	if r.parser == nil {
		return nil
	}
	notes := slices.Concat(r.parser.notes(), r.clock.notes())
	if r.lines.mended > 0 {
		notes = append(notes, fmt.Sprintf("Text that is not UTF-8 was read as Windows-1252 (%s, from line %d); --encoding names another.",
			display.Plural(r.lines.mended, "line"), r.lines.firstMended))
	}
	return notes
}

// excerpt quotes the start of a text for a message.
func excerpt(text string) string {
	return fmt.Sprintf("%q", display.Shorten(text, 60))
}

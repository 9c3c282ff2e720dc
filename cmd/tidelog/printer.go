package main

import (
	"bufio"
	"encoding/base64"
	"encoding/csv"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/timetext"
)

// A stamp is a timestamp of any log. In JSON it is the exact number.
type stamp struct {
	bits   uint64
	signed bool
	unit   client.Unit // Empty if unknown.
}

func stampOf[T client.Timestamp](ts T, unit client.Unit) stamp {
	return stamp{bits: uint64(ts), signed: ts < 0, unit: unit}
}

func stampFrom(s client.Stamp, unit client.Unit) stamp {
	return stamp{bits: s.Uint64(), signed: strings.HasPrefix(s.String(), "-"), unit: unit}
}

func (s stamp) appendNumber(dst []byte) []byte {
	if s.signed {
		return strconv.AppendInt(dst, int64(s.bits), 10)
	}
	return strconv.AppendUint(dst, s.bits, 10)
}

func (s stamp) MarshalJSON() ([]byte, error) { return s.appendNumber(nil), nil }

func (s stamp) in(zone *time.Location) string {
	switch {
	case s.unit == "":
		return string(s.appendNumber(nil))
	case s.signed:
		return timetext.Format(int64(s.bits), s.unit, zone)
	}
	return timetext.Format(s.bits, s.unit, zone)
}

// A printer writes what commands find, in one format. Output is buffered, and a
// failure to write it may show only in flush.
type printer interface {
	entry(ts stamp, value []byte) error
	report(r report) error
	flush() error
}

// A report is a command's result. It is marshalled for --json.
type report interface {
	writeText(p *textPrinter) error
}

func newPrinter(c *cli.Context, zone *time.Location) printer {
	if c.Bool("json") {
		return newJSONPrinter(c.App.Writer)
	}
	return &textPrinter{
		Writer:   bufio.NewWriterSize(c.App.Writer, outputBufferBytes),
		zone:     zone,
		terminal: display.IsTerminal(c.App.Writer),
		width:    display.Width(c.App.Writer),
	}
}

const outputBufferBytes = 64 << 10

// A textPrinter writes for people.
type textPrinter struct {
	*bufio.Writer
	zone     *time.Location
	terminal bool
	width    int
}

// data escapes what users stored, unless it goes to a file or a pipe.
func (p *textPrinter) data(text string) string {
	if p.terminal {
		return display.Escape(text)
	}
	return text
}

func (p *textPrinter) linef(format string, a ...any) error {
	_, err := fmt.Fprintf(p, format+"\n", a...)
	return err
}

func (p *textPrinter) entry(ts stamp, value []byte) error {
	return p.linef("%s  %s", ts.in(p.zone), p.data(string(value)))
}

func (p *textPrinter) report(r report) error { return r.writeText(p) }
func (p *textPrinter) flush() error          { return p.Flush() }

// A jsonPrinter writes JSON Lines. Its entries are what import reads back exactly.
type jsonPrinter struct{ *bufio.Writer }

func newJSONPrinter(w io.Writer) jsonPrinter {
	return jsonPrinter{bufio.NewWriterSize(w, outputBufferBytes)}
}

func (p jsonPrinter) entry(ts stamp, value []byte) error {
	row := ts.appendNumber(append(p.AvailableBuffer(), `{"ts":`...))
	if utf8.Valid(value) {
		row = display.AppendJSONString(append(row, `,"value":`...), string(value))
	} else {
		row = append(base64.StdEncoding.AppendEncode(append(row, `,"value_base64":"`...), value), '"')
	}
	_, err := p.Write(append(row, "}\n"...))
	return err
}

func (p jsonPrinter) report(r report) error { return display.WriteJSON(p, r) }
func (p jsonPrinter) flush() error          { return p.Flush() }

// keyJSON is embedded in a report to name a log. JSON strings cannot hold every key.
type keyJSON struct {
	Key    *string `json:"key,omitempty"`
	Base64 []byte  `json:"key_base64,omitempty"`
	key    string
}

func keyOf(key string) keyJSON {
	if utf8.ValidString(key) {
		return keyJSON{Key: &key, key: key}
	}
	return keyJSON{Base64: []byte(key), key: key}
}

// A csvPrinter writes entries for spreadsheets.
type csvPrinter struct {
	table    *csv.Writer
	zone     *time.Location
	terminal bool
}

func newCSVPrinter(w io.Writer, zone *time.Location) (csvPrinter, error) {
	p := csvPrinter{csv.NewWriter(bufio.NewWriterSize(w, outputBufferBytes)), zone, display.IsTerminal(w)}
	return p, p.table.Write([]string{"ts", "time", "value", "value_base64"})
}

func (p csvPrinter) entry(ts stamp, value []byte) error {
	text := string(value)
	encoded := ""
	if !utf8.Valid(value) {
		text = ""
		encoded = base64.StdEncoding.EncodeToString(value)
	} else if p.terminal {
		text = display.Escape(text)
	}
	return p.table.Write([]string{string(ts.appendNumber(nil)), ts.in(p.zone), display.InertCell(text), display.InertCell(encoded)})
}

func (p csvPrinter) report(r report) error { return fmt.Errorf("a %T has no CSV form", r) }

func (p csvPrinter) flush() error {
	p.table.Flush()
	return p.table.Error()
}

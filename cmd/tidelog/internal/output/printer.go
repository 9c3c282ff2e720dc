// Package output prints what commands find, as text, JSON Lines or CSV.
package output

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

// A Stamp is a timestamp of any log. In JSON it is the exact number.
type Stamp struct {
	Bits     uint64
	negative bool
	Unit     client.Unit // Empty if unknown.
}

// StampOf is for the timestamp of an entry.
func StampOf[T client.Timestamp](ts T, unit client.Unit) Stamp {
	return Stamp{Bits: uint64(ts), negative: ts < 0, Unit: unit}
}

// StampFrom is for a timestamp in the history, or in a log's description.
func StampFrom(s client.Stamp, unit client.Unit) Stamp {
	return Stamp{Bits: s.Uint64(), negative: strings.HasPrefix(s.String(), "-"), Unit: unit}
}

func (s Stamp) appendNumber(dst []byte) []byte {
	if s.negative {
		return strconv.AppendInt(dst, int64(s.Bits), 10)
	}
	return strconv.AppendUint(dst, s.Bits, 10)
}

func (s Stamp) MarshalJSON() ([]byte, error) { return s.appendNumber(nil), nil }

// In formats the timestamp as a time in zone, or as a number if its unit is unknown.
func (s Stamp) In(zone *time.Location) string {
	switch {
	case s.Unit == "":
		return string(s.appendNumber(nil))
	case s.negative:
		return timetext.Format(int64(s.Bits), s.Unit, zone)
	}
	return timetext.Format(s.Bits, s.Unit, zone)
}

// A Printer writes what commands find, in one format. Output is buffered, and a
// failure to write it may show only in Flush.
type Printer interface {
	Entry(ts Stamp, value []byte) error
	Report(r Report) error
	Flush() error
}

// A Report is a command's result. It is marshalled for --json.
type Report interface {
	WriteText(p *TextPrinter) error
}

// NewPrinter prints text, or JSON if --json is given.
func NewPrinter(c *cli.Context, zone *time.Location) Printer {
	if c.Bool("json") {
		return NewJSONPrinter(c.App.Writer)
	}
	return &TextPrinter{
		Writer:   bufio.NewWriterSize(c.App.Writer, outputBufferBytes),
		Zone:     zone,
		terminal: display.IsTerminal(c.App.Writer),
		Width:    display.Width(c.App.Writer),
	}
}

const outputBufferBytes = 64 << 10

// A TextPrinter writes for people.
type TextPrinter struct {
	*bufio.Writer
	Zone     *time.Location
	terminal bool
	Width    int
}

// Escape escapes what users stored, unless it goes to a file or a pipe.
func (p *TextPrinter) Escape(text string) string {
	if p.terminal {
		return display.Escape(text)
	}
	return text
}

// Linef writes one line, without escaping it.
func (p *TextPrinter) Linef(format string, a ...any) error {
	_, err := fmt.Fprintf(p, format+"\n", a...)
	return err
}

func (p *TextPrinter) Entry(ts Stamp, value []byte) error {
	return p.Linef("%s  %s", ts.In(p.Zone), p.Escape(string(value)))
}

func (p *TextPrinter) Report(r Report) error { return r.WriteText(p) }

// A jsonPrinter writes JSON Lines. Its entries are what import reads back exactly.
type jsonPrinter struct{ *bufio.Writer }

// NewJSONPrinter prints JSON Lines, whatever the flags say.
func NewJSONPrinter(w io.Writer) Printer {
	return jsonPrinter{bufio.NewWriterSize(w, outputBufferBytes)}
}

func (p jsonPrinter) Entry(ts Stamp, value []byte) error {
	row := append(p.AvailableBuffer(), `{"ts":`...)
	row = ts.appendNumber(row)
	if utf8.Valid(value) {
		row = append(row, `,"value":`...)
		row = display.AppendJSONString(row, string(value))
	} else {
		row = append(row, `,"value_base64":"`...)
		row = base64.StdEncoding.AppendEncode(row, value)
		row = append(row, '"')
	}
	_, err := p.Write(append(row, "}\n"...))
	return err
}

func (p jsonPrinter) Report(r Report) error { return display.WriteJSON(p, r) }

// KeyJSON is embedded in a report to name a log. JSON strings cannot hold every key.
type KeyJSON struct {
	Key    *string `json:"key,omitempty"`
	Base64 []byte  `json:"key_base64,omitempty"`
	RawKey string  `json:"-"`
}

// KeyOf uses base64 for a key that is not UTF-8.
func KeyOf(key string) KeyJSON {
	if utf8.ValidString(key) {
		return KeyJSON{Key: &key, RawKey: key}
	}
	return KeyJSON{Base64: []byte(key), RawKey: key}
}

// A csvPrinter writes entries for spreadsheets.
type csvPrinter struct {
	table    *csv.Writer
	zone     *time.Location
	terminal bool
}

// NewCSVPrinter starts with the header row.
func NewCSVPrinter(w io.Writer, zone *time.Location) (Printer, error) {
	p := csvPrinter{csv.NewWriter(bufio.NewWriterSize(w, outputBufferBytes)), zone, display.IsTerminal(w)}
	return p, p.table.Write([]string{"ts", "time", "value", "value_base64"})
}

func (p csvPrinter) Entry(ts Stamp, value []byte) error {
	text := string(value)
	encoded := ""
	if !utf8.Valid(value) {
		text = ""
		encoded = base64.StdEncoding.EncodeToString(value)
	} else if p.terminal {
		text = display.Escape(text)
	}
	return p.table.Write([]string{string(ts.appendNumber(nil)), ts.In(p.zone), display.InertCell(text), display.InertCell(encoded)})
}

func (p csvPrinter) Report(r Report) error { return fmt.Errorf("a %T has no CSV form", r) }

func (p csvPrinter) Flush() error {
	p.table.Flush()
	return p.table.Error()
}

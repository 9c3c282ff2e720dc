// Package manifest encodes the root of a store: its files, and the point in the
// sequence of transactions that they hold. docs/formats.md gives the byte layout.
package manifest

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Name is the manifest's file name.
const Name = "MANIFEST"

// Format is the format of a manifest.
var Format = codec.Format{Magic: "TLMF", Version: 1}

// Classes is the number of kinds of timestamp: four units, signed or not. A
// window means something only within one, so each has its own segments.
const Classes = 8

// Kind is a kind of file, and the ending of its name.
type Kind string

// The kinds of file that a manifest lists.
const (
	SegmentKind Kind = "seg"
	LogsKind    Kind = "logs"
	HistoryKind Kind = "hist"
)

// FileNumber names a file within one directory.
type FileNumber uint64

// File identifies a file and its contents.
type File struct {
	Kind     Kind
	Number   FileNumber
	Bytes    int64
	Checksum uint32
}

// Name returns the file's name.
func (f File) Name() string { return fmt.Sprintf("%08d.%s", f.Number, f.Kind) }

// ParseName undoes File.Name.
func ParseName(name string) (File, bool) {
	number, kind, _ := strings.Cut(name, ".")
	n, err := strconv.ParseUint(number, 10, 64)
	f := File{Kind: Kind(kind), Number: FileNumber(n)}
	return f, err == nil && slices.Contains([]Kind{SegmentKind, LogsKind, HistoryKind}, f.Kind)
}

// SegmentFile is one part of a segment.
type SegmentFile struct {
	File
	Summary rows.Summary
}

// Segment is a sorted run of rows, in one file or more.
type Segment struct {
	Class, Level int
	// Span bounds the rows that count. In L1 it is cut at window boundaries, and
	// disjoint from the others of its class. In L0 its start rises as compaction
	// moves rows out.
	Span  rows.Interval
	Files []SegmentFile // at least one
}

// ID identifies a segment for as long as its first file stays.
func (s Segment) ID() FileNumber { return s.Files[0].Number }

// Bytes returns the size of the segment's files.
func (s Segment) Bytes() (bytes int64) {
	for i := range s.Files {
		bytes += s.Files[i].Bytes
	}
	return bytes
}

// LogsFile holds changes to the table of logs.
type LogsFile struct {
	File
	Records int
}

// HistoryFile holds consecutive transactions. Only the last can be unsealed, and
// then its bytes past File.Bytes mean nothing.
type HistoryFile struct {
	File
	Span   history.Span
	Sealed bool
}

// Position is the state of a store apart from its logs.
type Position struct {
	T             uint64 // the last transaction
	Clock         int64
	LastLog       rows.LogID
	OldestT       uint64 // the oldest transaction that the history keeps
	RecordHistory bool
}

// Manifest is the root. A manifest in use is never changed in place.
type Manifest struct {
	Position
	Segments []Segment
	Logs     []LogsFile    // the oldest first
	History  []HistoryFile // the oldest first
	// Meta belongs to the caller that took a checkpoint.
	Meta []byte
}

// Clone returns a copy that shares nothing that Files yields.
func (m *Manifest) Clone() Manifest {
	c := *m
	c.Segments = slices.Clone(m.Segments)
	c.Logs = slices.Clone(m.Logs)
	c.History = slices.Clone(m.History)
	for i := range c.Segments {
		c.Segments[i].Files = slices.Clone(c.Segments[i].Files)
	}
	return c
}

// Files yields every file, in a fixed order.
func (m *Manifest) Files() iter.Seq[*File] {
	var files []*File
	for _, s := range m.Segments {
		for i := range s.Files {
			files = append(files, &s.Files[i].File)
		}
	}
	for i := range m.Logs {
		files = append(files, &m.Logs[i].File)
	}
	for i := range m.History {
		files = append(files, &m.History[i].File)
	}
	return slices.Values(files)
}

// Growing returns the history file that is not sealed, as Files yields it, or nil.
func (m *Manifest) Growing() *File {
	if last := len(m.History) - 1; last >= 0 && !m.History[last].Sealed {
		return &m.History[last].File
	}
	return nil
}

func (f File) append(buf []byte) []byte {
	return codec.AppendUints(buf, uint64(f.Number), uint64(f.Bytes), uint64(f.Checksum))
}

func decodeFile(d *codec.Decoder, kind Kind) File {
	f := File{
		Kind:     kind,
		Number:   FileNumber(d.Uint()),
		Bytes:    int64(d.Uint()),
		Checksum: uint32(d.Uint()),
	}
	if f.Bytes <= 0 {
		d.Fail("bad file size")
	}
	return f
}

// Encode returns the contents of the manifest's file.
func (m *Manifest) Encode() []byte {
	buf := Format.AppendHeader(nil)
	buf = codec.AppendUints(buf, m.T, uint64(m.Clock), uint64(m.LastLog), m.OldestT)
	buf = codec.AppendBool(buf, m.RecordHistory)
	buf = codec.AppendUints(buf, uint64(len(m.Segments)))
	for _, s := range m.Segments {
		buf = codec.AppendUints(buf, uint64(s.Class), uint64(s.Level), s.Span.Lo, s.Span.Hi, uint64(len(s.Files)))
		for _, f := range s.Files {
			buf = f.append(buf)
			buf = f.Summary.Append(buf)
		}
	}
	buf = codec.AppendUints(buf, uint64(len(m.Logs)))
	for _, f := range m.Logs {
		buf = f.append(buf)
		buf = codec.AppendUints(buf, uint64(f.Records))
	}
	buf = codec.AppendUints(buf, uint64(len(m.History)))
	for _, f := range m.History {
		buf = f.append(buf)
		buf = f.Span.Append(buf)
		buf = codec.AppendBool(buf, f.Sealed)
	}
	buf = codec.AppendBytes(buf, m.Meta)
	return codec.Seal(buf, 0)
}

// Decode undoes Encode.
func Decode(data []byte) (m Manifest, err error) {
	body, _, err := Format.Unwrap(data)
	if err != nil {
		return m, err
	}
	d := codec.NewDecoder(body)
	m.Position = Position{
		T:             d.Uint(),
		Clock:         int64(d.Uint()),
		LastLog:       rows.LogID(d.Uint()),
		OldestT:       d.Uint(),
		RecordHistory: d.Bool(),
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		class := d.Uint()
		level := d.Uint()
		s := Segment{Class: int(class), Level: int(level), Span: rows.Interval{Lo: d.Uint(), Hi: d.Uint()}}
		for n := d.Count(); n > 0 && d.Err() == nil; n-- {
			s.Files = append(s.Files, SegmentFile{decodeFile(d, SegmentKind), rows.DecodeSummary(d)})
		}
		if class >= Classes || level > 1 || len(s.Files) == 0 {
			d.Fail("bad segment")
		}
		m.Segments = append(m.Segments, s)
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		m.Logs = append(m.Logs, LogsFile{decodeFile(d, LogsKind), int(d.Uint())})
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		m.History = append(m.History, HistoryFile{decodeFile(d, HistoryKind), history.DecodeSpan(d), d.Bool()})
	}
	m.Meta = d.Bytes()
	return m, d.Finish()
}

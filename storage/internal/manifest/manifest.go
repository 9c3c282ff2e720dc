// Package manifest describes the root of a store: its files, and the point in the
// sequence of transactions that they hold. docs/formats.md gives the byte layout.
package manifest

import (
	"fmt"
	"iter"
	"slices"
	"sort"
	"strconv"
	"strings"

	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Name is the manifest's file name.
const Name = "MANIFEST"

// Kind is a kind of file, and the ending of its name.
type Kind string

// The kinds of file that a manifest lists.
const (
	SegmentKind   Kind = "seg"
	DirectoryKind Kind = "logs"
	HistoryKind   Kind = "hist"
)

// FileNumber names a file within one directory.
type FileNumber uint64

// File identifies a file and its contents.
type File struct {
	Kind     Kind
	Number   FileNumber
	Version  uint32 // of its kind's format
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
	return f, err == nil && slices.Contains([]Kind{SegmentKind, DirectoryKind, HistoryKind}, f.Kind)
}

// Segment is one file of a run.
type Segment struct {
	File
	Summary rows.Summary
	// Checked is when the file was written or last found to hold nothing dead, in
	// milliseconds by the machine's clock.
	Checked int64
	// WithdrawnT says that no anti-row in a run up to this transaction has its partner here.
	WithdrawnT uint64
}

// RunID names a run for as long as it exists.
type RunID uint64

// Arrival says when the rows of a run came.
type Arrival struct {
	FirstT, LastT         uint64
	FirstClock, LastClock int64
}

// Union returns the shortest stretch that holds both.
func (a Arrival) Union(b Arrival) Arrival {
	return Arrival{min(a.FirstT, b.FirstT), max(a.LastT, b.LastT), min(a.FirstClock, b.FirstClock), max(a.LastClock, b.LastClock)}
}

// Run is rows in order, in one segment or more. A flush writes a run at level 0, and
// a merge at level 1.
type Run struct {
	ID    RunID
	Level int
	Arrival
	// Into, unless it is 0, is the run that has taken the rows before Floor, and is to
	// take the rest.
	Into  RunID
	Floor rows.Key
	// Since hides the rows before a timestamp, which a build of version 1 had moved elsewhere.
	Since    uint64
	Segments []Segment // at least one
}

// Bytes returns the size of the run's files.
func (r *Run) Bytes() (bytes int64) {
	for i := range r.Segments {
		bytes += r.Segments[i].Bytes
	}
	return bytes
}

// Within returns the places at which the run's rows of a log count.
func (r *Run) Within(log rows.LogID) rows.Interval {
	within := rows.Everything.From(rows.Place{TS: r.Since})
	switch {
	case log < r.Floor.Log:
		return rows.Nothing
	case log == r.Floor.Log:
		return within.From(r.Floor.Place)
	}
	return within
}

// Whole reports whether all rows under a summary of the run count.
func (r *Run) Whole(s *rows.Summary) bool { return !s.First.Less(r.Floor) && s.MinTS >= r.Since }

// Overlapping returns the segments that can hold a key from first through last.
func (r *Run) Overlapping(first, last rows.Key) []Segment {
	all := r.Segments
	all = all[sort.Search(len(all), func(i int) bool { return !all[i].Summary.Last.Less(first) }):]
	return all[:sort.Search(len(all), func(i int) bool { return last.Less(all[i].Summary.First) })]
}

// DirectoryFile holds changes to the directory of logs.
type DirectoryFile struct {
	File
	DirectoryCounts
	// Written is in milliseconds by the machine's clock.
	Written int64
}

// DirectoryCounts describe a DirectoryFile.
type DirectoryCounts struct {
	// Entries includes Deletions, and the Names, which are the entries that a key finds.
	Entries, Deletions, Names int64
}

// HistoryFile holds consecutive transactions. Only the last can be unsealed, and
// then its bytes past File.Bytes mean nothing.
type HistoryFile struct {
	File
	Span   history.Span
	Sealed bool
	// Repacked files are as small as they will get.
	Repacked bool
}

// Position is the state of a store apart from its logs.
type Position struct {
	T             uint64 // the last transaction
	Skip          uint64 // so many numbers are left out before the next one
	Clock         int64
	LastLog       rows.LogID
	Logs          int64
	OldestT       uint64 // the oldest transaction that the history keeps
	RecordHistory bool
}

// NextT returns the number that the next transaction will get.
func (p *Position) NextT() uint64 { return p.T + p.Skip + 1 }

// Manifest is the root. A manifest in use is never changed in place.
type Manifest struct {
	Position
	LastRun RunID
	// Filtered says that a compaction filter has dropped rows, which no count knows of.
	Filtered bool
	// All three lists have the oldest first, so the runs of level 0 come last.
	Runs           []Run
	DirectoryFiles []DirectoryFile
	HistoryFiles   []HistoryFile
	// Meta belongs to the caller that took a checkpoint.
	Meta []byte
}

// Clone returns a copy that shares nothing that Files yields.
func (m *Manifest) Clone() Manifest {
	c := *m
	c.Runs = slices.Clone(m.Runs)
	c.DirectoryFiles = slices.Clone(m.DirectoryFiles)
	c.HistoryFiles = slices.Clone(m.HistoryFiles)
	for i := range c.Runs {
		c.Runs[i].Segments = slices.Clone(c.Runs[i].Segments)
	}
	return c
}

// Files yields every file, in a fixed order.
func (m *Manifest) Files() iter.Seq[*File] {
	var files []*File
	for _, r := range m.Runs {
		for i := range r.Segments {
			files = append(files, &r.Segments[i].File)
		}
	}
	for i := range m.DirectoryFiles {
		files = append(files, &m.DirectoryFiles[i].File)
	}
	for i := range m.HistoryFiles {
		files = append(files, &m.HistoryFiles[i].File)
	}
	return slices.Values(files)
}

// Growing returns the history file that is not sealed, as Files yields it, or nil.
func (m *Manifest) Growing() *File {
	if last := len(m.HistoryFiles) - 1; last >= 0 && !m.HistoryFiles[last].Sealed {
		return &m.HistoryFiles[last].File
	}
	return nil
}

// Run returns the run with an id, or nil.
func (m *Manifest) Run(id RunID) *Run {
	if i := slices.IndexFunc(m.Runs, func(r Run) bool { return r.ID == id }); i >= 0 {
		return &m.Runs[i]
	}
	return nil
}

// NewRunID returns an id that no run has had.
func (m *Manifest) NewRunID() RunID {
	m.LastRun++
	return m.LastRun
}

// RunsAt returns the number of runs at a level.
func (m *Manifest) RunsAt(level int) (n int) {
	for i := range m.Runs {
		if m.Runs[i].Level == level {
			n++
		}
	}
	return n
}

// OldDirectory reports whether the directory of logs is still in files of version 1.
func (m *Manifest) OldDirectory() bool {
	return len(m.DirectoryFiles) > 0 && m.DirectoryFiles[0].Version == 1
}

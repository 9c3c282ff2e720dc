package manifest

import (
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Format is the format of a manifest.
var Format = codec.Format{Magic: "TLMF", Version: 2}

// Encode returns the contents of the manifest's file.
func (m *Manifest) Encode() []byte {
	buf := Format.AppendHeader(nil)
	buf = codec.AppendUints(buf, m.T, m.Skip, uint64(m.Clock), uint64(m.LastLog), uint64(m.Logs), m.OldestT, uint64(m.LastRun))
	buf = codec.AppendBool(buf, m.RecordHistory)
	buf = codec.AppendBool(buf, m.Filtered)
	buf = codec.AppendUints(buf, uint64(len(m.Runs)))
	for i := range m.Runs {
		buf = m.Runs[i].append(buf)
	}
	buf = codec.AppendUints(buf, uint64(len(m.DirectoryFiles)))
	for _, f := range m.DirectoryFiles {
		buf = f.append(buf)
		buf = codec.AppendUints(buf, uint64(f.Entries), uint64(f.Deletions), uint64(f.Names), uint64(f.Written))
	}
	buf = codec.AppendUints(buf, uint64(len(m.HistoryFiles)))
	for _, f := range m.HistoryFiles {
		buf = f.append(buf)
		buf = f.Span.Append(buf)
		buf = codec.AppendBool(buf, f.Sealed)
		buf = codec.AppendBool(buf, f.Repacked)
	}
	buf = codec.AppendBytes(buf, m.Meta)
	return codec.Seal(buf, 0)
}

func (f File) append(buf []byte) []byte {
	return codec.AppendUints(buf, uint64(f.Number), uint64(f.Bytes), uint64(f.Checksum), uint64(f.Version))
}

func (r *Run) append(buf []byte) []byte {
	buf = codec.AppendUints(buf, uint64(r.ID), uint64(r.Level), r.FirstT, r.LastT, uint64(r.FirstClock), uint64(r.LastClock),
		uint64(r.Into), uint64(r.Floor.Log), r.Floor.TS, r.Floor.N, r.Since, uint64(len(r.Segments)))
	previous := new(rows.Summary)
	for i := range r.Segments {
		s := &r.Segments[i]
		buf = s.append(buf)
		buf = s.Summary.Append(buf, previous)
		buf = codec.AppendUints(buf, s.Summary.MaxSeq, uint64(s.Checked), s.WithdrawnT)
		previous = &s.Summary
	}
	return buf
}

// Decode reads a manifest of any version, and returns that too. Files yields the files
// in the order in which it lists them.
func Decode(data []byte) (m Manifest, version uint32, err error) {
	body, version, err := Format.Unwrap(data)
	if err != nil {
		return m, 0, err
	}
	d := codec.NewDecoder(body)
	if version == 1 {
		m.decodeV1(d)
	} else {
		m.decode(d)
	}
	m.Meta = d.Bytes()
	m.check(d)
	return m, version, d.Finish()
}

func (m *Manifest) decode(d *codec.Decoder) {
	m.Position = Position{
		T: d.Uint(), Skip: d.Uint(), Clock: int64(d.Uint()), LastLog: rows.LogID(d.Uint()), Logs: int64(d.Uint()), OldestT: d.Uint(),
	}
	m.LastRun = RunID(d.Uint())
	m.RecordHistory = d.Bool()
	m.Filtered = d.Bool()
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		m.Runs = append(m.Runs, decodeRun(d))
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		f := decodeFile(d, DirectoryKind)
		counts := DirectoryCounts{Entries: int64(d.Uint()), Deletions: int64(d.Uint()), Names: int64(d.Uint())}
		m.DirectoryFiles = append(m.DirectoryFiles, DirectoryFile{File: f, DirectoryCounts: counts, Written: int64(d.Uint())})
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		m.HistoryFiles = append(m.HistoryFiles, HistoryFile{decodeFile(d, HistoryKind), history.DecodeSpan(d), d.Bool(), d.Bool()})
	}
}

func decodeFile(d *codec.Decoder, kind Kind) File {
	f := decodeFileV1(d, kind)
	f.Version = uint32(d.Uint())
	return f
}

func decodeRun(d *codec.Decoder) Run {
	r := Run{
		ID:      RunID(d.Uint()),
		Level:   int(d.Uint()),
		Arrival: Arrival{d.Uint(), d.Uint(), int64(d.Uint()), int64(d.Uint())},
		Into:    RunID(d.Uint()),
		Floor:   rows.Key{Log: rows.LogID(d.Uint()), Place: rows.Place{TS: d.Uint(), N: d.Uint()}},
		Since:   d.Uint(),
	}
	var summary rows.Summary
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		f := decodeFile(d, SegmentKind)
		summary.DecodeNext(d)
		summary.SetClean(d.Uint())
		r.Segments = append(r.Segments, Segment{f, summary, int64(d.Uint()), d.Uint()})
	}
	return r
}

// check refuses what the rest of the engine takes for impossible.
func (m *Manifest) check(d *codec.Decoder) {
	ids := map[RunID]bool{}
	for _, r := range m.Runs {
		if r.Level != 0 && r.Level != 1 || len(r.Segments) == 0 || r.ID == 0 || r.ID > m.LastRun || ids[r.ID] || r.Into >= m.LastRun+1 || r.Into == r.ID {
			d.Fail("bad run")
		}
		ids[r.ID] = true
	}
	numbers := map[FileNumber]bool{}
	for f := range m.Files() {
		if f.Bytes <= 0 || numbers[f.Number] {
			d.Fail("bad file")
		}
		numbers[f.Number] = true
	}
	for _, f := range m.DirectoryFiles {
		if f.Names < 0 || f.Names > f.Bytes || (f.Version == 1) != m.OldDirectory() {
			d.Fail("bad directory")
		}
	}
}

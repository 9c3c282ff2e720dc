package segment

import (
	"bytes"
	"encoding/binary"
	"sort"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	// maxPageRows bounds the memory of a decoded page of tiny values.
	maxPageRows = 4096
	// minPackedKeyBytes is the size below which the keys of a page are not worth compressing.
	minPackedKeyBytes = 256

	// fragmentBytes is the memory that a Fragment takes.
	fragmentBytes = 16

	positionMask = 1<<rows.PositionBits - 1
)

// Features say which optional columns a page has, and how its values are stored.
const (
	hasNumbers = 1 << iota
	hasPositions
	hasExpiries
	hasFlags
	usesDictionary
	valuesAreLines
	knownFeatures = valuesAreLines<<1 - 1
)

// Page is consecutive rows of one or more logs.
type Page struct {
	Rows      []rows.Row
	Fragments []Fragment
}

// Fragment is the rows of one log in a page. They start where the fragment before ends.
type Fragment struct {
	Log rows.LogID
	End int
}

// Fragment returns the rows of the ith fragment.
func (p *Page) Fragment(i int) []rows.Row {
	if i == 0 {
		return p.Rows[:p.Fragments[0].End]
	}
	return p.Rows[p.Fragments[i-1].End:p.Fragments[i].End]
}

// of returns the rows of one log.
func (p *Page) of(log rows.LogID) []rows.Row {
	i := sort.Search(len(p.Fragments), func(i int) bool { return p.Fragments[i].Log >= log })
	if i == len(p.Fragments) || p.Fragments[i].Log != log {
		return nil
	}
	return p.Fragment(i)
}

// Add appends a row, which keeps its value.
func (p *Page) Add(log rows.LogID, r *rows.Row) {
	if n := len(p.Fragments); n == 0 || p.Fragments[n-1].Log != log {
		p.Fragments = append(p.Fragments, Fragment{Log: log})
	}
	p.Rows = append(p.Rows, *r)
	p.Fragments[len(p.Fragments)-1].End = len(p.Rows)
}

// Reset empties the page, and keeps its memory.
func (p *Page) Reset() {
	p.Rows = p.Rows[:0]
	p.Fragments = p.Fragments[:0]
}

func (p *Page) summary() (s rows.Summary) {
	for i, f := range p.Fragments {
		part := rows.Summarize(f.Log, p.Fragment(i))
		s.Extend(&part)
	}
	return s
}

func (p *Page) features() (features uint64) {
	var numbers, seqs uint64
	var flags rows.Flags
	for i := range p.Rows {
		r := &p.Rows[i]
		numbers |= r.N
		seqs |= r.Seq
		flags |= r.Flags
		if r.Expiry != rows.Never {
			features |= hasExpiries
		}
	}
	if numbers != 0 {
		features |= hasNumbers
	}
	if seqs&positionMask != 0 {
		features |= hasPositions
	}
	if flags != 0 {
		features |= hasFlags
	}
	return features
}

// appendTimestamps encodes the logs and the timestamps, as they differ from the first
// row's. Differences wrap around, so any order of 64-bit numbers survives.
func (p *Page) appendTimestamps(buf []byte) []byte {
	buf = codec.AppendUints(buf, uint64(len(p.Fragments)))
	log := p.Fragments[0].Log
	first := p.Rows[0].TS
	for i, f := range p.Fragments {
		run := p.Fragment(i)
		buf = codec.AppendUints(buf, uint64(f.Log-log), uint64(len(run)))
		buf = binary.AppendVarint(buf, int64(run[0].TS-first))
		for j := 1; j < len(run); j++ {
			buf = binary.AppendUvarint(buf, run[j].TS-run[j-1].TS)
		}
		log = f.Log
		first = run[0].TS
	}
	return buf
}

// appendColumns encodes all that a page says about its rows but timestamps and values.
func (p *Page) appendColumns(buf []byte, features uint64) []byte {
	column := func(feature uint64, field func(*rows.Row) uint64) {
		if features&feature != feature {
			return
		}
		var previous uint64
		for i := range p.Rows {
			n := field(&p.Rows[i])
			buf = binary.AppendVarint(buf, int64(n-previous))
			previous = n
		}
	}
	column(0, func(r *rows.Row) uint64 { return r.Seq >> rows.PositionBits })
	column(hasPositions, func(r *rows.Row) uint64 { return r.Seq & positionMask })
	column(hasNumbers, func(r *rows.Row) uint64 { return r.N })
	column(hasExpiries, func(r *rows.Row) uint64 { return rows.PackExpiry(r.Expiry) })
	column(hasFlags, func(r *rows.Row) uint64 { return uint64(r.Flags) })
	return buf
}

// appendKeys encodes the parts of a page block that come before its values.
func (p *Page) appendKeys(buf []byte, scratch *[]byte, effort press.Effort) []byte {
	pack := func() {
		if len(*scratch) < minPackedKeyBytes {
			buf = codec.AppendCompressed(buf, *scratch, codec.None)
		} else {
			buf = effort.Append(buf, *scratch)
		}
	}
	features := p.features()
	buf = append(buf, byte(features))
	*scratch = p.appendTimestamps((*scratch)[:0])
	pack()
	*scratch = p.appendColumns((*scratch)[:0], features)
	pack()
	return buf
}

// asLines turns values behind their lengths into lines, which take 5% less space once they
// are compressed. It reports false if a value has a line break.
func asLines(values []byte) ([]byte, bool) {
	lines := make([]byte, 0, len(values))
	d := codec.NewDecoder(values)
	for d.Len() > 0 {
		value := d.Bytes()
		if bytes.IndexByte(value, '\n') >= 0 {
			return values, false
		}
		lines = append(append(lines, value...), '\n')
	}
	return lines, true
}

package segment

import (
	"encoding/binary"
	"slices"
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
	knownFeatures = usesDictionary<<1 - 1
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

// pageDecoder reads a page block part by part, and has the memory for that.
type pageDecoder struct {
	block    []byte
	part     []byte
	column   []uint64
	features uint64
}

// decodeTimestamps fills p with rows that have nothing but their timestamps.
func (pd *pageDecoder) decodeTimestamps(d *codec.Decoder, s *pageHeader, p *Page) {
	pd.features = uint64(d.Byte())
	pd.part = d.Decompress(pd.part)
	in := codec.NewDecoder(pd.part)
	p.Rows = slices.Grow(p.Rows[:0], s.rows)[:s.rows]
	count := in.Count()
	p.Fragments = slices.Grow(p.Fragments[:0], count)
	f := Fragment{Log: s.firstLog}
	first := s.firstTS
	for range count {
		f.Log += rows.LogID(in.Uint())
		n := in.Uint()
		if n == 0 || n > uint64(s.rows-f.End) {
			in.Fail("bad row count")
			break
		}
		first += uint64(in.Int())
		ts := first
		run := p.Rows[f.End : f.End+int(n)]
		run[0].TS = ts
		for i, step := range pd.decodeColumn(in, len(run)-1) {
			ts += step
			run[i+1].TS = ts
		}
		f.End += len(run)
		p.Fragments = append(p.Fragments, f)
	}
	if in.Finish() != nil || f.End != s.rows || pd.features&^knownFeatures != 0 {
		d.Fail("page timestamps are malformed")
	}
}

// decodeColumn is Decoder.Uint for n numbers, without a call for each short one.
func (pd *pageDecoder) decodeColumn(d *codec.Decoder, n int) []uint64 {
	pd.column = slices.Grow(pd.column[:0], n)[:n]
	rest := pd.column
	for len(rest) > 0 && d.Err() == nil {
		peek := *d
		short := 0
		for _, b := range peek.Take(uint64(min(len(rest), d.Len()))) {
			if b >= 0x80 {
				break
			}
			rest[short] = uint64(b)
			short++
		}
		d.Take(uint64(short))
		if short < len(rest) {
			rest[short] = d.Uint()
			short++
		}
		rest = rest[short:]
	}
	return pd.column
}

// decodeDeltas reads a column of signed differences, and returns their running sums.
func (pd *pageDecoder) decodeDeltas(d *codec.Decoder, n int) []uint64 {
	column := pd.decodeColumn(d, n)
	var sum uint64
	for i, zigzag := range column {
		sum += zigzag>>1 ^ -(zigzag & 1)
		column[i] = sum
	}
	return column
}

// decodeColumns sets all fields of p's rows but their timestamps and values.
func (pd *pageDecoder) decodeColumns(d *codec.Decoder, p *Page) {
	pd.part = d.Decompress(pd.part)
	in := codec.NewDecoder(pd.part)
	optional := func(feature uint64) []uint64 {
		if pd.features&feature == 0 {
			return nil
		}
		return pd.decodeDeltas(in, len(p.Rows))
	}
	for i, t := range pd.decodeDeltas(in, len(p.Rows)) {
		r := &p.Rows[i]
		r.N = 0
		r.Seq = t << rows.PositionBits
		r.Expiry = rows.Never
		r.Flags = 0
	}
	for i, position := range optional(hasPositions) {
		p.Rows[i].Seq |= position & positionMask
	}
	for i, n := range optional(hasNumbers) {
		p.Rows[i].N = n
	}
	for i, expiry := range optional(hasExpiries) {
		p.Rows[i].Expiry = rows.UnpackExpiry(expiry)
	}
	for i, flags := range optional(hasFlags) {
		if flags&^uint64(rows.AllFlags) != 0 {
			in.Fail("unknown row flags")
		}
		p.Rows[i].Flags = rows.Flags(flags)
	}
	if in.Finish() != nil {
		d.Fail("page columns are malformed")
	}
}

// decodeValues gives p's rows their values, and returns the memory that holds them,
// which is scratch if they fit there.
func (pd *pageDecoder) decodeValues(d *codec.Decoder, p *Page, dictionary *press.Dictionary, scratch []byte) (values []byte) {
	if dictionary == nil {
		values = d.Decompress(scratch)
	} else {
		values = dictionary.Decompress(d, scratch)
	}
	rest := values
	for i := range p.Rows {
		n, width := binary.Uvarint(rest)
		if width <= 0 || n > uint64(len(rest)-width) {
			d.Fail("value past the end of its page")
			return values
		}
		end := width + int(n)
		p.Rows[i].Value = rest[width:end:end]
		rest = rest[end:]
	}
	if len(rest) > 0 {
		d.Fail("page has more values than rows")
	}
	return values
}

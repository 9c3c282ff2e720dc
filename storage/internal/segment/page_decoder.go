package segment

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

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
	split := splitAtLengths
	if pd.features&valuesAreLines != 0 {
		split = splitAtLineBreaks
	}
	if !split(values, p.Rows) {
		d.Fail("page does not have a value for each row")
	}
	return values
}

func splitAtLengths(values []byte, page []rows.Row) bool {
	for i := range page {
		n, width := binary.Uvarint(values)
		if width <= 0 || n > uint64(len(values)-width) {
			return false
		}
		end := width + int(n)
		page[i].Value = values[width:end:end]
		values = values[end:]
	}
	return len(values) == 0
}

func splitAtLineBreaks(values []byte, page []rows.Row) bool {
	for i := range page {
		end := bytes.IndexByte(values, '\n')
		if end < 0 {
			return false
		}
		page[i].Value = values[:end:end]
		values = values[end+1:]
	}
	return len(values) == 0
}

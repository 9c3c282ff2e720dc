package segment

import (
	"encoding/binary"
	"sync"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// maxPageRows bounds the memory of a decoded page of tiny values.
const maxPageRows = 2048

// Features say which optional columns a page, or any page of a file, has.
const (
	hasExpiries = 1 << iota
	hasAntis
	knownFeatures = hasExpiries | hasAntis
)

// appendTimestamps encodes a page's first part. Timestamps rise except where a log
// ends, so only a step back, behind a 0, spends a bit on its sign. Differences wrap
// around, so any order of 64-bit numbers survives.
func appendTimestamps(buf []byte, page []rows.Row) []byte {
	var previous uint64
	for i := range page {
		if step := int64(page[i].TS - previous); step >= 0 {
			buf = binary.AppendUvarint(buf, uint64(step)+1)
		} else {
			buf = binary.AppendVarint(append(buf, 0), step)
		}
		previous = page[i].TS
	}
	return buf
}

// decodeStep reads the difference between two timestamps.
func decodeStep(d *codec.Decoder) uint64 {
	if n := d.Uint(); n > 0 {
		return n - 1
	}
	return uint64(d.Int())
}

// appendColumns encodes all that a page says about its rows but timestamps and values.
func appendColumns(buf []byte, page []rows.Row, features uint64) []byte {
	buf = codec.AppendUints(buf, uint64(len(page)), features)
	var previous rows.Row
	for i := range page {
		buf = binary.AppendUvarint(buf, uint64(len(page[i].Value)))
	}
	for i := range page {
		buf = binary.AppendVarint(buf, int64(page[i].Seq-previous.Seq))
		previous.Seq = page[i].Seq
	}
	for i := range page {
		buf = binary.AppendVarint(buf, page[i].Instant-previous.Instant)
		previous.Instant = page[i].Instant
	}
	if features&hasExpiries != 0 {
		for i := range page { // as a time to live, which rows tend to share
			ttl := uint64(0)
			if page[i].Expiry != rows.Never {
				ttl = uint64(page[i].Expiry - page[i].Instant)
			}
			buf = binary.AppendUvarint(buf, ttl)
		}
	}
	if features&hasAntis != 0 {
		for i := range page {
			buf = codec.AppendBool(buf, page[i].Anti)
		}
	}
	return buf
}

// decodeUints fills a column. It is Decoder.Uint without a call for each number.
func decodeUints(d *codec.Decoder, column []uint64) {
	for len(column) > 0 && d.Err() == nil {
		peek := *d
		short := 0
		for _, b := range peek.Take(uint64(min(len(column), d.Len()))) {
			if b >= 0x80 {
				break
			}
			column[short] = uint64(b)
			short++
		}
		d.Take(uint64(short))
		if short < len(column) {
			column[short] = d.Uint()
			short++
		}
		column = column[short:]
	}
}

// decodeRows undoes appendTimestamps and appendColumns. The rows alias values.
func decodeRows(timestamps, d *codec.Decoder, values []byte, scratch *pageScratch) []rows.Row {
	page := make([]rows.Row, min(d.Count(), maxPageRows))
	features := d.Uint()
	if features&^knownFeatures != 0 {
		d.Fail("unknown row features")
	}
	lengths := scratch.numbers[0][:len(page)]
	seqs := scratch.numbers[1][:len(page)]
	instants := scratch.numbers[2][:len(page)]
	for i := range lengths { // lengths often take two bytes, so decodeUints would not help
		lengths[i] = d.Uint()
	}
	decodeUints(d, seqs)
	decodeUints(d, instants)
	var ts, seq, instant uint64
	for i, n := range lengths {
		if n > uint64(len(values)) {
			d.Fail("value past the end of its page")
			return nil
		}
		ts += decodeStep(timestamps)
		seq += unzigzag(seqs[i])
		instant += unzigzag(instants[i])
		r := &page[i]
		r.TS = ts
		r.Seq = seq
		r.Instant = int64(instant)
		r.Expiry = rows.Never
		r.Value = values[:n:n]
		values = values[n:]
	}
	if features&hasExpiries != 0 {
		for i := range page {
			if ttl := d.Uint(); ttl != 0 {
				page[i].Expiry = page[i].Instant + int64(ttl)
			}
		}
	}
	if features&hasAntis != 0 {
		for i := range page {
			page[i].Anti = d.Bool()
		}
	}
	return page
}

func unzigzag(n uint64) uint64 { return n>>1 ^ -(n & 1) }

// pageScratch holds the parts of a page that are not needed once it is decoded.
type pageScratch struct {
	block, timestamps, columns [64 << 10]byte
	numbers                    [3][maxPageRows]uint64
}

var pageScratches = sync.Pool{New: func() any { return new(pageScratch) }}

// decodePage reads a page block, and also returns the memory that it takes.
func decodePage(d *codec.Decoder, scratch *pageScratch) (page []rows.Row, bytes int) {
	timestamps := codec.NewDecoder(d.Decompress(scratch.timestamps[:]))
	columns := codec.NewDecoder(d.Decompress(scratch.columns[:]))
	values := d.Decompress(nil)
	page = decodeRows(timestamps, columns, values, scratch)
	if timestamps.Finish() != nil || columns.Finish() != nil {
		d.Fail("page columns are malformed")
	}
	return page, cap(values) + len(page)*rows.RowBytes
}

// findTimestamp reports whether a fragment of a page block has a timestamp.
func findTimestamp(d *codec.Decoder, scratch *pageScratch, fragment *rows.Node, want uint64) (found bool) {
	timestamps := codec.NewDecoder(d.Decompress(scratch.timestamps[:]))
	d.Take(uint64(d.Len())) // the other parts
	var ts uint64
	for i := 0; i < fragment.Offset+int(fragment.Count) && !found; i++ {
		ts += decodeStep(timestamps)
		found = i >= fragment.Offset && ts == want
	}
	if timestamps.Err() != nil {
		d.Fail("page timestamps are malformed")
	}
	return found
}

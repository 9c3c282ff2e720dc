package storage

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// rules say which of a log's rows live, tombstones apart.
type rules struct {
	options Options
	cutoff  uint64 // a rank; see cutoffAt
}

// cutoffAt returns the cutoff, which Retain moves without any write.
func (r *rules) cutoffAt(now Instant) uint64 {
	if r.options.Retain == 0 {
		return r.cutoff
	}
	return max(r.cutoff, r.options.rankAt(now-Instant(r.options.Retain.Milliseconds())))
}

// ruleFields is the number of fields in the encoding of rules.
const ruleFields = 7

// append writes the fields that are not 0, behind a bit for each. Most logs have none.
func (r *rules) append(buf []byte) []byte {
	o := &r.options
	var duplicates uint64
	if o.Duplicates {
		duplicates = 1
	}
	fields := [ruleFields]uint64{
		uint64(o.class()), duplicates, r.cutoff,
		uint64(o.TTL.Milliseconds()), uint64(o.Retain.Milliseconds()), o.MaxLen, uint64(o.MaxAhead.Milliseconds()),
	}
	present := len(buf)
	buf = append(buf, 0)
	for i, n := range fields {
		if n != 0 {
			buf[present] |= 1 << i
			buf = binary.AppendUvarint(buf, n)
		}
	}
	return buf
}

func decodeRules(d *codec.Decoder) (r rules) {
	present := d.Uint()
	if present == 0 {
		return r
	}
	if present>>ruleFields != 0 {
		d.Fail("unknown options")
	}
	next := func() (n uint64) {
		if present&1 != 0 {
			n = d.Uint()
		}
		present >>= 1
		return n
	}
	millis := func() time.Duration { return time.Duration(next()) * time.Millisecond }
	r.options = classOptions(int(next()))
	r.options.Duplicates = next() != 0
	r.cutoff = next()
	r.options.Retention = Retention{TTL: millis(), Retain: millis(), MaxLen: next(), MaxAhead: millis()}
	return r
}

// record is all that is known of a log apart from its rows and tombstones. That of a
// missing log is zero.
type record struct {
	id rows.LogID
	rules
	version TxID
	// No visible row has a rank below oldest, and no row ever had one above newest.
	oldest, newest uint64
	// size is the number of entries until the clock reaches sizeUntil, or Retain takes one.
	size      int64
	sizeUntil Instant
}

func newRecord(id rows.LogID, options Options) record {
	r := record{id: id, rules: rules{options: options}}
	r.setEmpty()
	return r
}

func (r *record) exists() bool { return r.id != 0 }

func (r *record) setEmpty() {
	r.oldest = math.MaxUint64
	r.size = 0
	r.sizeUntil = Never
}

// sizeHolds reports whether time has left the size as it was.
func (r *record) sizeHolds(now Instant) bool { return now < r.sizeUntil && r.cutoffAt(now) <= r.oldest }

// shrink takes some entries off the size, or forgets it unless their number is known.
func (r *record) shrink(entries int64, known bool) {
	r.size -= entries
	if !known {
		r.sizeUntil = 0
	}
}

// bounds encloses the visible rows.
func (r *record) bounds(now Instant) rows.Interval {
	return rows.Times(max(r.oldest, r.cutoffAt(now)), r.newest)
}

// append encodes a record. That of a missing log is empty.
func (r *record) append(buf []byte) []byte {
	if !r.exists() {
		return buf
	}
	buf = codec.AppendUints(buf, uint64(r.id))
	buf = r.rules.append(buf)
	buf = codec.AppendUints(buf, uint64(r.version), r.newest, r.newest-r.oldest)
	if r.sizeUntil == 0 {
		return append(buf, 0)
	}
	return codec.AppendUints(buf, uint64(r.size)+1, rows.PackExpiry(int64(r.sizeUntil)))
}

func (r *record) decode(d codec.Decoder) error {
	*r = record{id: rows.LogID(d.Uint()), rules: decodeRules(&d), version: TxID(d.Uint()), newest: d.Uint()}
	r.oldest = r.newest - d.Uint()
	if size := d.Uint(); size > 0 {
		r.size = int64(size - 1)
		r.sizeUntil = Instant(rows.UnpackExpiry(d.Uint()))
	}
	return d.Finish()
}

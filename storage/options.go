package storage

import (
	"fmt"
	"math"
	"math/bits"
	"time"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Timestamp is the time of an entry. In a signed log it holds the bits of an int64.
type Timestamp uint64

// Instant is a reading of the store's clock, in milliseconds since the Unix epoch.
type Instant int64

// Never is the expiry of an entry without a time to live.
const Never Instant = rows.Never

// TxID numbers the transactions, from 1 and without gaps.
type TxID uint64

// Unit is what a log's timestamps count, where they are related to the clock.
type Unit uint8

// The units. The values are part of the formats.
const (
	Milliseconds Unit = iota
	Seconds
	Microseconds
	Nanoseconds
)

// String returns "s", "ms", "us" or "ns".
func (u Unit) String() string {
	return [...]string{"ms", "s", "us", "ns", "?"}[min(u, Nanoseconds+1)]
}

// perMilli is the number of units in a millisecond, and 1 for seconds.
func (u Unit) perMilli() uint64 { return [...]uint64{1, 1, 1e3, 1e6}[u] }

const maxDuration = time.Duration(math.MaxInt64)

// Options are the options of one log. The zero value is the default. Durations
// are whole milliseconds, and zero means none.
type Options struct {
	// These three are fixed when the log is created.
	Unit       Unit
	Signed     bool
	Duplicates bool

	Retention
}

// Retention holds the options that Batch.Alter can change.
type Retention struct {
	TTL      time.Duration // the default time to live of new entries
	Retain   time.Duration // the cutoff follows the clock at this distance
	MaxLen   uint64        // each insert is followed by a Trim to this many entries
	MaxAhead time.Duration // timestamps further ahead of the clock are refused
}

func (o *Options) validate() error {
	if o.Unit > Nanoseconds {
		return fmt.Errorf("%w: unknown unit %d", ErrOptions, o.Unit)
	}
	for _, d := range []time.Duration{o.TTL, o.Retain, o.MaxAhead} {
		if d < 0 || d%time.Millisecond != 0 {
			return fmt.Errorf("%w: %v is not a whole, positive number of milliseconds", ErrOptions, d)
		}
	}
	return nil
}

// class numbers the kinds of timestamp.
func (o *Options) class() int {
	if o.Signed {
		return int(o.Unit) | 4
	}
	return int(o.Unit)
}

func classOptions(class int) Options { return Options{Unit: Unit(class & 3), Signed: class&4 != 0} }

// rank maps a timestamp to the unsigned order that rows have. It is its own inverse.
func (o *Options) rank(ts Timestamp) uint64 {
	if o.Signed {
		return uint64(ts) ^ 1<<63
	}
	return uint64(ts)
}

func (o *Options) timestamp(rank uint64) Timestamp { return Timestamp(o.rank(Timestamp(rank))) }

// rankAt returns the rank of the timestamp in which an instant falls, or of the
// nearest timestamp that the log has.
func (o *Options) rankAt(at Instant) uint64 {
	n := int64(at)
	if o.Unit == Seconds {
		n = int64(at) / 1000
		if at%1000 < 0 {
			n--
		}
	}
	zero := o.rank(0)
	over, distance := bits.Mul64(uint64(max(n, -n)), o.Unit.perMilli())
	switch {
	case n < 0 && (over != 0 || distance > zero):
		return 0
	case n < 0:
		return zero - distance
	case over != 0 || distance > math.MaxUint64-zero:
		return math.MaxUint64
	}
	return zero + distance
}

// TimestampAt returns the timestamp in which an instant falls, or the nearest one
// that the log has.
func (o Options) TimestampAt(at Instant) Timestamp { return o.timestamp(o.rankAt(at)) }

// Outlives returns the first instant at which Retain puts the cutoff above ts,
// or Never.
func (o Options) Outlives(ts Timestamp) Instant {
	const farMillis = 1 << 60
	if o.Retain == 0 {
		return Never
	}
	per := o.Unit.perMilli()
	var n int64
	if o.Signed && int64(ts) < 0 {
		n = -int64(min((-uint64(ts)-1)/per, farMillis)) - 1
	} else {
		n = int64(min(uint64(ts)/per, farMillis))
	}
	n++
	if o.Unit == Seconds {
		n = max(min(n, farMillis/1000), -farMillis/1000) * 1000
	}
	return Instant(n + o.Retain.Milliseconds())
}

func (o *Options) append(buf []byte) []byte {
	buf = append(buf, byte(o.class()))
	buf = codec.AppendBool(buf, o.Duplicates)
	return codec.AppendUints(buf,
		uint64(o.TTL.Milliseconds()), uint64(o.Retain.Milliseconds()), o.MaxLen, uint64(o.MaxAhead.Milliseconds()))
}

func decodeOptions(d *codec.Decoder) Options {
	millis := func() time.Duration { return time.Duration(d.Uint()) * time.Millisecond }
	o := classOptions(int(d.Byte()))
	o.Duplicates = d.Bool()
	o.TTL = millis()
	o.Retain = millis()
	o.MaxLen = d.Uint()
	o.MaxAhead = millis()
	return o
}

// Range holds the timestamps from From up to, but not including, To. An open end
// takes in the smallest or the largest timestamp.
type Range struct {
	From, To         Timestamp
	OpenFrom, OpenTo bool
}

// All returns the range of all timestamps.
func All() Range { return Range{OpenFrom: true, OpenTo: true} }

func (o *Options) interval(r Range) rows.Interval {
	i := rows.Everything
	if !r.OpenFrom {
		i.Lo.TS = o.rank(r.From)
	}
	if !r.OpenTo {
		if o.rank(r.To) == 0 {
			return rows.Nothing
		}
		i.Hi.TS = o.rank(r.To) - 1
	}
	return i
}

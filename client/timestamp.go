package client

import (
	"fmt"
	"math/bits"
	"strconv"
	"time"
)

// Timestamp is the type of a log's timestamps: int64 if it is signed, else uint64.
type Timestamp interface{ uint64 | int64 }

// A Stamp is a timestamp of a log that may or may not be signed, as found in
// history and in [Info]. Stamps are equal if their values are.
type Stamp struct {
	bits     uint64
	negative bool
}

// Uint64 returns the timestamp of an unsigned log.
func (s Stamp) Uint64() uint64 { return s.bits }

// Int64 returns the timestamp of a signed log.
func (s Stamp) Int64() int64 { return int64(s.bits) }

// Time returns the instant that s stands for in a log of the given unit.
func (s Stamp) Time(unit Unit) time.Time {
	if s.negative {
		return ToTime(s.Int64(), unit)
	}
	return ToTime(s.bits, unit)
}

// String returns s in decimal.
func (s Stamp) String() string {
	if s.negative {
		return strconv.FormatInt(s.Int64(), 10)
	}
	return strconv.FormatUint(s.bits, 10)
}

// MarshalJSON writes s as an exact number.
func (s Stamp) MarshalJSON() ([]byte, error) { return []byte(s.String()), nil }

// A Unit relates a log's timestamps to time since 1970 UTC. The empty Unit
// stands for the default, Milliseconds.
type Unit string

// The units of a log.
const (
	Seconds      Unit = "s"
	Milliseconds Unit = "ms"
	Microseconds Unit = "us"
	Nanoseconds  Unit = "ns"
)

// Duration returns the length of one unit, or 0 if u is not a unit.
func (u Unit) Duration() time.Duration {
	switch u {
	case Seconds:
		return time.Second
	case Milliseconds, "":
		return time.Millisecond
	case Microseconds:
		return time.Microsecond
	case Nanoseconds:
		return time.Nanosecond
	}
	return 0
}

// FromTime returns the timestamp of the unit in which t falls, dropping what is
// finer. It fails with [ErrOutOfRange] if T cannot hold it.
func FromTime[T Timestamp](t time.Time, unit Unit) (T, error) {
	tick := unit.Duration()
	if tick == 0 {
		return 0, fmt.Errorf("unknown unit %q", unit)
	}
	// The sum is taken in 128 bits, where it cannot overflow.
	seconds := t.Unix()
	perSecond := uint64(time.Second / tick)
	high, low := bits.Mul64(uint64(seconds), perSecond)
	if seconds < 0 {
		high -= perSecond
	}
	low, carry := bits.Add64(low, uint64(t.Nanosecond())/uint64(tick), 0)
	var signExtension uint64
	if T(low) < 0 {
		signExtension = ^signExtension
	}
	if high+carry != signExtension {
		return 0, fmt.Errorf("%w: %s in units of %v as %T", ErrOutOfRange, t.Format(time.RFC3339Nano), tick, T(0))
	}
	return T(low), nil
}

// ToTime returns the instant that ts stands for, in UTC. Timestamps beyond the
// reach of a time.Time, a hundred billion years away, give the nearest instant
// within it. An unknown unit gives the zero Time.
func ToTime[T Timestamp](ts T, unit Unit) time.Time {
	const maxSeconds = 1 << 62
	tick := unit.Duration()
	if tick == 0 {
		return time.Time{}
	}
	perSecond := T(time.Second / tick)
	seconds := max(int64(min(ts/perSecond, maxSeconds)), -maxSeconds)
	return time.Unix(seconds, int64(ts%perSecond)*int64(tick)).UTC()
}

func isSigned[T Timestamp]() bool { return ^T(0) < 0 }

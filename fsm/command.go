package fsm

import (
	"math"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

// Limits on one command or transaction.
const (
	// MaxCommandBytes bounds a Raft entry, and so the time to replicate one.
	MaxCommandBytes = 16 << 20
	MaxEntries      = 100_000
	// NoLimit as a Limit asks for everything.
	NoLimit = math.MaxUint64
)

// Command is one request. Its slices may alias a buffer of the caller's.
type Command struct {
	Op       Op
	Key      string
	Exact    bool // as a filter, Key is one key and not a prefix
	From, To Stamp
	N, Limit uint64
	Reverse  bool
	After    []byte // nil if not given
	TTL      time.Duration
	Entries  []Entry
	Options  storage.Options
	Given    OptionSet
	Watches  []Watch
	Queued   [][]byte // encoded commands
	Once     Once
}

func (c *Command) matches(key string) bool {
	if c.Exact {
		return key == c.Key
	}
	return strings.HasPrefix(key, c.Key)
}

// Entry is an entry to insert.
type Entry struct {
	Stamp Stamp
	Value []byte
}

// OptionSet says which options a command gave.
type OptionSet uint8

// The options.
const (
	GivenUnit OptionSet = 1 << iota
	GivenSigned
	GivenDuplicates
	GivenTTL
	GivenRetain
	GivenMaxLen
	GivenMaxAhead
)

// fixedOptions cannot change once a log exists.
const fixedOptions = GivenUnit | GivenSigned | GivenDuplicates

// nonZeroOptions returns those that a command has set, whether or not it says so in Given.
func nonZeroOptions(r storage.Retention) (set OptionSet) {
	add := func(option OptionSet, nonZero bool) {
		if nonZero {
			set |= option
		}
	}
	add(GivenTTL, r.TTL != 0)
	add(GivenRetain, r.Retain != 0)
	add(GivenMaxLen, r.MaxLen != 0)
	add(GivenMaxAhead, r.MaxAhead != 0)
	return set
}

// overlay returns base, with the options in the set taken from given.
func (set OptionSet) overlay(base, given storage.Options) storage.Options {
	copyIf(set&GivenUnit != 0, &base.Unit, given.Unit)
	copyIf(set&GivenSigned != 0, &base.Signed, given.Signed)
	copyIf(set&GivenDuplicates != 0, &base.Duplicates, given.Duplicates)
	copyIf(set&GivenTTL != 0, &base.TTL, given.TTL)
	copyIf(set&GivenRetain != 0, &base.Retain, given.Retain)
	copyIf(set&GivenMaxLen != 0, &base.MaxLen, given.MaxLen)
	copyIf(set&GivenMaxAhead != 0, &base.MaxAhead, given.MaxAhead)
	return base
}

func copyIf[T comparable](condition bool, field *T, value T) {
	if condition {
		*field = value
	}
}

// Watch is a key as a client saw it.
type Watch struct {
	Key     string
	Version storage.TxID
	Since   storage.TxID // the latest transaction then
}

// Once makes a command run at most once. A zero Seq means that it is not asked for.
type Once struct {
	Writer, Seq uint64
	// Owner identifies the credentials in use, so that nobody else can fetch a reply.
	Owner uint64
}

// Stamp is a timestamp or a bound as a client wrote it. What it means depends on
// the log's options, which are known only once the command is in order.
type Stamp struct {
	Kind StampKind
	Bits uint64
}

// StampKind says how to read a Stamp. The values are part of the Raft log's format.
type StampKind uint8

// The kinds of stamp.
const (
	StampNumber   StampKind = iota
	StampNegative           // Bits hold an int64
	StampMin                // the open start
	StampMax                // the open end
	StampNow                // the clock, or the latest transaction
	StampInstant            // Bits hold a storage.Instant; only in bounds of the history
)

// timestamp resolves a number or StampNow.
func (s Stamp) timestamp(o *storage.Options, now storage.Instant) (storage.Timestamp, error) {
	switch {
	case s.Kind == StampNow:
		return o.TimestampAt(now), nil
	case s.Kind > StampNegative:
		return 0, Refuse(BadCommand, "a timestamp must be a number")
	case s.Kind == StampNegative && !o.Signed:
		return 0, Refuse(BadCommand, "timestamp %d is negative, and the log was not created SIGNED", int64(s.Bits))
	case s.Kind == StampNumber && o.Signed && s.Bits > math.MaxInt64:
		return 0, Refuse(BadCommand, "timestamp %d is too large for a SIGNED log", s.Bits)
	}
	return storage.Timestamp(s.Bits), nil
}

func (s Stamp) open() bool { return s.Kind == StampMin || s.Kind == StampMax }

// boundOptions returns the options by which to read a command's bounds. A missing
// log is empty, also for those who take it for a signed one.
func (c *Command) boundOptions(log storage.Log) storage.Options {
	o := log.Options()
	o.Signed = o.Signed || log.Version() == 0 && (c.From.Kind == StampNegative || c.To.Kind == StampNegative)
	return o
}

func (c *Command) bounds(o *storage.Options, now storage.Instant) (r storage.Range, err error) {
	r = storage.Range{OpenFrom: c.From.open(), OpenTo: c.To.open()}
	if !r.OpenFrom {
		r.From, err = c.From.timestamp(o, now)
	}
	if !r.OpenTo && err == nil {
		r.To, err = c.To.timestamp(o, now)
	}
	if c.From.Kind == StampMax || c.To.Kind == StampMin {
		r = storage.Range{}
	}
	return r, err
}

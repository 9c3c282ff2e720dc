package fsm

import (
	"math"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

// Op says what a Command does. The values are part of the Raft log's format.
type Op uint8

// Commands that change state or must be ordered with those that do, and the
// fields that each uses beside Key.
const (
	OpInsert      Op = iota + 1 // TTL, Entries; replies OK
	OpAdd                       // TTL, Entries; replies with t and a count
	OpDeleteRange               // From, To
	OpTrimAt                    // From
	OpTrim                      // N
	OpCreate                    // Options
	OpAlter                     // Options, Given
	OpDrop
	OpExpect           // N
	OpExec             // Watches, Queued
	OpNewWriter        // N is the id; Once.Owner
	OpTrimHistory      // To
	OpExpireHistory    // To; the leader's own trim, for age or size
	OpHistoryRetention // TTL, or storage.NoExpiry for ever
	OpHistoryMaxBytes  // N
	OpTick             // only moves the clock
	OpPin              // N names the state for Machine.Digest
)

// Reads of logs, which a transaction can hold.
const (
	OpGet Op = iota + 32 // Limit
	OpSize
	OpCutoff
	OpRange   // From, To, Reverse, Limit
	OpPage    // From, To, Reverse, Limit, After
	OpAt      // From
	OpLast    // N is the duration; To is the end, or StampNow
	OpCount   // From, To
	OpBuckets // From, To; N is the width
	OpInfo
	OpKeys // Key is the prefix; After, Limit
)

// Reads of the history. Key and Exact are the filter.
const (
	OpTxNow   Op = iota + 64
	OpTxRange    // From, To, Limit
	OpTxIDs      // From, To
	OpTxKeys     // From, To
	OpTxData     // N
	OpTxTail     // From is the position, or StampNow; Limit
)

// Reads reports whether the command leaves the state as it is and needs no entry.
func (op Op) Reads() bool { return op >= OpGet }

func (op Op) known() bool {
	return op >= OpInsert && op <= OpPin || op >= OpGet && op <= OpKeys || op >= OpTxNow && op <= OpTxTail
}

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

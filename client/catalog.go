package client

import (
	"cmp"
	"context"
	"iter"
	"time"
)

const keysPerPage = 1000

// LogOptions are a log's options. The zero value is the default. Durations are
// rounded up to milliseconds, and zero means none, unless a [Rule] applies: see
// [Log.Create].
type LogOptions struct {
	// These three are fixed at creation.
	Unit       Unit
	Signed     bool // implied when a Log[int64] creates the log
	Duplicates bool // keep entries that are equal in timestamp and value

	TTL      time.Duration // entries expire this long after their commit
	Retain   time.Duration // the cutoff follows the cluster's clock at this distance
	MaxLen   uint64        // each insert trims the log to this many entries
	MaxAhead time.Duration // timestamps further ahead of the clock are refused
}

// An Alteration changes some of a log's options. A nil field is left alone, and
// zero clears the option.
type Alteration struct {
	TTL      *time.Duration
	Retain   *time.Duration
	MaxLen   *uint64
	MaxAhead *time.Duration
}

// Info describes a log.
type Info struct {
	Size     int64
	Cutoff   Stamp
	Min, Max Stamp // of the entries; zero if there are none
	Version  TxID  // the transaction that last changed the log; 0 if it is missing
	LogOptions
}

// Info describes the log, whether or not T is its type of timestamp (TLOG INFO).
func (l Log[T]) Info(ctx context.Context) (Info, error) {
	return query(ctx, l, l.request("INFO"), decodeInfo)
}

// Create makes the log. If it exists with other options, Create fails with
// [ErrExists] (TLOG CREATE).
//
// A zero TTL, Retain, MaxLen or MaxAhead is not named, and so takes the value of
// the [Rule] for the key, if there is one. [Log.CreateWith] and [Log.Alter] can
// name a zero. Once any rule has been set, an option that is not named is not
// compared with that of an existing log.
func (l Log[T]) Create(ctx context.Context, options LogOptions) error {
	return l.client.writeOK(ctx, l.create(options, Alteration{}))
}

// CreateWith is Create, with the fields of overrides that are not nil in place of
// those of options. A zero among them is named, and so overrides a [Rule].
func (l Log[T]) CreateWith(ctx context.Context, options LogOptions, overrides Alteration) error {
	return l.client.writeOK(ctx, l.create(options, overrides))
}

// Alter changes the log's options, and creates it if it is missing. A zero in
// change is named, and so overrides a [Rule] (TLOG ALTER).
func (l Log[T]) Alter(ctx context.Context, change Alteration) error {
	return l.client.writeOK(ctx, l.alter(change))
}

func (l Log[T]) create(options LogOptions, overrides Alteration) request {
	q := l.request("CREATE")
	if options.Unit != "" {
		q.addWords("UNIT", string(options.Unit))
	}
	if options.Signed || isSigned[T]() {
		q.addWords("SIGNED")
	}
	if options.Duplicates {
		q.addWords("DUPLICATES")
	}
	Alteration{
		TTL:      cmp.Or(overrides.TTL, unlessZero(options.TTL)),
		Retain:   cmp.Or(overrides.Retain, unlessZero(options.Retain)),
		MaxLen:   cmp.Or(overrides.MaxLen, unlessZero(options.MaxLen)),
		MaxAhead: cmp.Or(overrides.MaxAhead, unlessZero(options.MaxAhead)),
	}.addTo(&q)
	return q
}

func unlessZero[N time.Duration | uint64](n N) *N {
	if n == 0 {
		return nil
	}
	return &n
}

func (l Log[T]) alter(change Alteration) request {
	q := l.request("ALTER")
	change.addTo(&q)
	return q
}

func (a Alteration) addTo(q *request) {
	if a.TTL != nil {
		q.addMillis("TTL", *a.TTL)
	}
	if a.Retain != nil {
		q.addMillis("RETAIN", *a.Retain)
	}
	if a.MaxLen != nil {
		q.addWords("MAXLEN")
		addNumber(q, *a.MaxLen)
	}
	if a.MaxAhead != nil {
		q.addMillis("MAXAHEAD", *a.MaxAhead)
	}
}

// KeysOptions narrow a listing of keys.
type KeysOptions struct {
	Prefix string // only keys that start with this
	After  string // only keys greater than this, unless it is empty
	Stale  bool   // read without a quorum
}

// Keys iterates over the keys of the logs, in byte order (TLOG KEYS).
func (c *Client) Keys(ctx context.Context, options KeysOptions) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		after := options.After
		for {
			q := newRequest("TLOG", "KEYS")
			if options.Prefix != "" {
				q.addWords("PREFIX", options.Prefix)
			}
			if after != "" {
				q.addWords("AFTER", after)
			}
			q.addWords("LIMIT")
			q.addCount(keysPerPage)
			if options.Stale {
				q.allowStale()
			}
			q.scan = true
			keys, err := read(ctx, c, command[[]string]{q, decodeKeys})
			if err != nil {
				yield("", err)
				return
			}
			if !yieldAll(keys, yield) || len(keys) < keysPerPage {
				return
			}
			after = keys[len(keys)-1]
		}
	}
}

// yieldAll reports whether the consumer wants more.
func yieldAll[E any](elements []E, yield func(E, error) bool) bool {
	for _, element := range elements {
		if !yield(element, nil) {
			return false
		}
	}
	return true
}

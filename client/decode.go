package client

import (
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

const maxSlabBytes = 256 << 10

// A slab copies many small values into few allocations.
type slab []byte

// clone returns a copy of value. A new block is sized for the expected number of
// values like it, this one included.
func (s *slab) clone(value []byte, expected int) []byte {
	if len(value) > cap(*s)-len(*s) || *s == nil {
		guess := min(len(value), maxSlabBytes) * min(expected, 4096)
		*s = make([]byte, 0, max(len(value), min(guess+guess/8, maxSlabBytes)))
	}
	start := len(*s)
	*s = append(*s, value...)
	return (*s)[start:len(*s):len(*s)]
}

// readList reads an array. It tells element how many are left, this one included.
func readList[E any](r *resp.ReplyReader, element func(left int) E) []E {
	n := r.Array()
	list := make([]E, 0, min(n, maxCommandEntries))
	for ; n > 0 && r.Err() == nil; n-- {
		list = append(list, element(n))
	}
	return list
}

func readStamp(r *resp.ReplyReader) Stamp {
	bits, negative := r.Number()
	return Stamp{bits, negative}
}

// readTimestamp sets *err if the timestamp does not fit T.
func readTimestamp[T Timestamp](r *resp.ReplyReader, err *error) T {
	s := readStamp(r)
	if T(s.bits) < 0 != s.negative && *err == nil {
		*err = fmt.Errorf("%w: %v is no %T; signed logs need SignedLog, and others Log", ErrOutOfRange, s, T(0))
	}
	return T(s.bits)
}

// readMillis saturates: a Duration ends at 292 years, and the server's options do not.
func readMillis(r *resp.ReplyReader) time.Duration {
	const most = uint64(math.MaxInt64 / time.Millisecond)
	return time.Duration(min(r.Uint(), most)) * time.Millisecond
}

func expectStatus(r *resp.ReplyReader, want string) {
	if got := r.Bytes(); string(got) != want {
		r.Reject(fmt.Sprintf("status %.32q, want %s", got, want))
	}
}

func decodeOK(r *resp.ReplyReader) (struct{}, error) {
	expectStatus(r, "OK")
	return struct{}{}, nil
}

func decodeAccepted(r *resp.ReplyReader) (struct{}, error) {
	expectStatus(r, "ACCEPTED")
	return struct{}{}, nil
}

func decodeUint[N ~uint64](r *resp.ReplyReader) (N, error) { return N(r.Uint()), nil }

func decodeCount(r *resp.ReplyReader) (int64, error) { return r.Int(), nil }

func decodeTimestamp[T Timestamp](r *resp.ReplyReader) (ts T, err error) {
	ts = readTimestamp[T](r, &err)
	return ts, err
}

func decodeEntries[T Timestamp](r *resp.ReplyReader) (entries []Entry[T], err error) {
	var values slab
	entries = readList(r, func(left int) Entry[T] {
		r.Tuple(2)
		value := values.clone(r.Bytes(), left)
		return Entry[T]{Timestamp: readTimestamp[T](r, &err), Value: value}
	})
	return entries, err
}

func decodePage[T Timestamp](r *resp.ReplyReader) (page Page[T], err error) {
	r.Tuple(2)
	if !r.Null() {
		page.Next = Cursor(r.Text())
	}
	page.Entries, err = decodeEntries[T](r)
	return page, err
}

func decodeBuckets[T Timestamp](r *resp.ReplyReader) (buckets []Bucket[T], err error) {
	buckets = readList(r, func(int) Bucket[T] {
		r.Tuple(2)
		return Bucket[T]{Start: readTimestamp[T](r, &err), Count: r.Int()}
	})
	return buckets, err
}

func decodeAddResult(r *resp.ReplyReader) (AddResult, error) {
	r.Tuple(2)
	return AddResult{Tx: TxID(r.Uint()), Added: int(r.Int())}, nil
}

func decodeKeys(r *resp.ReplyReader) ([]string, error) {
	return readList(r, func(int) string { return r.Text() }), nil
}

func decodeSettings(r *resp.ReplyReader) (map[string]string, error) {
	settings := map[string]string{}
	for n := r.Map(); n > 0 && r.Err() == nil; n-- {
		name := r.Text()
		settings[name] = r.Text()
	}
	return settings, nil
}

func decodeInfo(r *resp.ReplyReader) (Info, error) { return readInfo(r), nil }

// readInfo also reads the options in history and in rules, which are a part of the same map.
func readInfo(r *resp.ReplyReader) Info {
	var info Info
	for n := r.Map(); n > 0 && r.Err() == nil; n-- {
		name := r.Text()
		if r.Null() {
			continue
		}
		switch name {
		case "size":
			info.Size = r.Int()
		case "cutoff":
			info.Cutoff = readStamp(r)
		case "min":
			info.Min = readStamp(r)
		case "max":
			info.Max = readStamp(r)
		case "version":
			info.Version = TxID(r.Uint())
		case "unit":
			info.Unit = Unit(r.Text())
		case "signed":
			info.Signed = r.Uint() != 0
		case "duplicates":
			info.Duplicates = r.Uint() != 0
		case "ttl":
			info.TTL = readMillis(r)
		case "retain":
			info.Retain = readMillis(r)
		case "maxlen":
			info.MaxLen = r.Uint()
		case "maxahead":
			info.MaxAhead = readMillis(r)
		default:
			r.Reply() // from a newer server
		}
	}
	return info
}

func readTransaction(r *resp.ReplyReader) Transaction {
	r.Tuple(3)
	return Transaction{ID: TxID(r.Uint()), Time: time.UnixMilli(r.Int()).UTC(), Changes: readChanges(r)}
}

func decodeChanges(r *resp.ReplyReader) ([]Change, error) { return readChanges(r), nil }

func readChanges(r *resp.ReplyReader) []Change {
	var values slab
	var kind ChangeKind
	var key string
	return readList(r, func(left int) Change {
		fields := r.Array()
		// Kinds and keys come in runs, which share their strings.
		if text := r.Bytes(); string(text) != string(kind) {
			kind = ChangeKind(text)
		}
		if text := r.Bytes(); string(text) != key {
			key = string(text)
		}
		change := Change{Kind: kind, Key: key}
		fields -= 2
		switch kind {
		case ChangeInsert:
			change.Value = values.clone(r.Bytes(), left)
			change.Timestamp = readStamp(r)
			if !r.Null() {
				change.Expires = ToTime(r.Uint(), Milliseconds)
			}
			fields -= 3
		case ChangeDeleteRange:
			change.From = readRangeEnd(r)
			change.To = readRangeEnd(r)
			fields -= 2
		case ChangeCutoff:
			change.Timestamp = readStamp(r)
			fields--
		case ChangeCreate, ChangeAlter:
			change.Options = new(readInfo(r).LogOptions)
			fields--
		}
		if fields < 0 {
			r.Reject("a change lacks fields")
		}
		for ; fields > 0 && r.Err() == nil; fields-- {
			r.Reply() // from a newer server
		}
		return change
	})
}

// readRangeEnd returns nil for an open end.
func readRangeEnd(r *resp.ReplyReader) *Stamp {
	text := r.Text()
	if text == "-" || text == "+" {
		return nil
	}
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return &Stamp{uint64(n), n < 0}
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		r.Reject("the end of a range is no timestamp")
	}
	return &Stamp{bits: n}
}

package fsm

import (
	"encoding/binary"
	"slices"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// Sink receives a reply piece by piece, in the shape that the protocol gives it.
// It keeps no slice that it is given.
type Sink interface {
	OK()
	Error(*Error)
	// Null stands for a missing value, and NullArray for a missing list.
	Null()
	NullArray()
	Number(uint64)
	Timestamp(ts storage.Timestamp, signed bool)
	Text(string)
	Bytes([]byte)
	Entry(value []byte, ts storage.Timestamp, signed bool)
	// Array is followed by n items, and Map by n pairs of a Text and an item.
	Array(n int)
	Map(n int)
	// Err is not nil once the sink takes no more, which ends a long reply early.
	Err() error
}

// Reply is a recorded reply, in a form that can be kept and sent between nodes.
type Reply []byte

// The pieces of a Reply. The values are part of the snapshot format.
const (
	pieceOK = iota
	pieceError
	pieceNull
	pieceNullArray
	pieceNumber
	pieceTimestamp
	pieceBytes
	pieceEntry
	pieceArray
	pieceMap
	pieceTx // a number of fixed width, filled in when the transaction ends
)

// ErrorReply returns the reply that is just an error.
func ErrorReply(e *Error) Reply {
	var r recorder
	r.Error(e)
	return r.buf
}

// Refusal returns the error if that is all the reply is, and else nil.
func (r Reply) Refusal() *Error {
	if len(r) == 0 || r[0] != pieceError {
		return nil
	}
	d := codec.NewDecoder(r[1:])
	return &Error{Code(d.Bytes()), string(d.Bytes())}
}

// Replay gives the reply to a sink.
func (r Reply) Replay(sink Sink) error {
	d := codec.NewDecoder(r)
	for d.Len() > 0 {
		switch d.Byte() {
		case pieceOK:
			sink.OK()
		case pieceError:
			sink.Error(&Error{Code(d.Bytes()), string(d.Bytes())})
		case pieceNull:
			sink.Null()
		case pieceNullArray:
			sink.NullArray()
		case pieceNumber:
			sink.Number(d.Uint())
		case pieceTimestamp:
			sink.Timestamp(storage.Timestamp(d.Uint()), d.Bool())
		case pieceBytes:
			sink.Bytes(d.Bytes())
		case pieceEntry:
			sink.Entry(d.Bytes(), storage.Timestamp(d.Uint()), d.Bool())
		case pieceArray:
			sink.Array(d.Count())
		case pieceMap:
			sink.Map(d.Count())
		case pieceTx:
			sink.Number(d.Fixed64())
		default:
			d.Fail("unknown piece of a reply")
		}
	}
	return d.Err()
}

const (
	// maxReadEntries bounds the reads in one transaction, whose reply is in memory whole.
	maxReadEntries = 10_000
	// Past maxEntryReplyBytes of replies to one Raft entry, large reads must try again.
	maxEntryReplyBytes = 64 << 20
	// A buffer past sharedBufferBytes takes no further reply, which would copy it.
	sharedBufferBytes = 1 << 20
)

// recorder is the Sink that makes the replies of one Raft entry, end to end.
type recorder struct {
	buf []byte
	// earlier counts the entry's replies that are not in buf.
	earlier int
	// Of the current reply:
	start, maxBytes int
	reads           bool
	entries         int
	txSlots         []int
}

func (r *recorder) begin(maxBytes int) {
	if len(r.buf) > sharedBufferBytes {
		r.earlier += len(r.buf)
		r.buf = nil
	}
	r.start = len(r.buf)
	r.maxBytes = maxBytes
	r.reads = false
	r.entries = 0
	r.txSlots = r.txSlots[:0]
}

// crowded reports whether the entry's replies have used up their memory.
func (r *recorder) crowded() bool { return r.earlier+len(r.buf) > maxEntryReplyBytes }

// tx records the number of the transaction in progress.
func (r *recorder) tx() {
	r.txSlots = append(r.txSlots, len(r.buf)+1)
	r.buf = binary.LittleEndian.AppendUint64(append(r.buf, pieceTx), 0)
}

func (r *recorder) end(t storage.TxID) Reply {
	for _, at := range r.txSlots {
		binary.LittleEndian.PutUint64(r.buf[at:], uint64(t))
	}
	return r.buf[r.start:len(r.buf):len(r.buf)]
}

// refuse replaces the current reply.
func (r *recorder) refuse(e *Error) {
	r.buf = r.buf[:r.start]
	r.begin(r.maxBytes)
	r.Error(e)
}

func (r *recorder) Err() error {
	switch {
	case r.entries > maxReadEntries:
		return Refuse(TooBig, "a transaction may read at most %d entries", maxReadEntries)
	case len(r.buf)-r.start > r.maxBytes:
		return Refuse(TooBig, "the transaction's reply would pass %d bytes", r.maxBytes)
	case r.reads && len(r.buf)-r.start > maxOnceReplyBytes && r.crowded(): // so never under ONCE
		return Refuse(TryAgain, "overloaded: too many transactions with large replies came at once")
	}
	return nil
}

func (r *recorder) OK()        { r.buf = append(r.buf, pieceOK) }
func (r *recorder) Null()      { r.buf = append(r.buf, pieceNull) }
func (r *recorder) NullArray() { r.buf = append(r.buf, pieceNullArray) }

func (r *recorder) Error(e *Error) {
	r.buf = codec.AppendBytes(codec.AppendBytes(append(r.buf, pieceError), string(e.Code)), e.Message)
}

func (r *recorder) Timestamp(ts storage.Timestamp, signed bool) {
	r.buf = codec.AppendBool(codec.AppendUints(r.buf, pieceTimestamp, uint64(ts)), signed)
}

func (r *recorder) Entry(value []byte, ts storage.Timestamp, signed bool) {
	r.entries++
	if len(value) > cap(r.buf)-len(r.buf) {
		r.buf = slices.Grow(r.buf, len(r.buf)+len(value)) // append would copy a long reply five times over
	}
	r.buf = codec.AppendBool(codec.AppendUints(codec.AppendBytes(append(r.buf, pieceEntry), value), uint64(ts)), signed)
}

func (r *recorder) Number(n uint64) { r.buf = codec.AppendUints(r.buf, pieceNumber, n) }
func (r *recorder) Text(s string)   { r.buf = codec.AppendBytes(append(r.buf, pieceBytes), s) }
func (r *recorder) Bytes(b []byte)  { r.buf = codec.AppendBytes(append(r.buf, pieceBytes), b) }
func (r *recorder) Array(n int)     { r.buf = codec.AppendUints(r.buf, pieceArray, uint64(n)) }
func (r *recorder) Map(n int)       { r.buf = codec.AppendUints(r.buf, pieceMap, uint64(n)) }

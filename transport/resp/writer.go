package resp

import (
	"io"
	"math"
	"strconv"
	"strings"
	"sync"
	"unicode"
)

// flushBytes of replies are sent without waiting for Flush.
const flushBytes = 64 << 10

// An idle Writer holds no buffer.
var writeBuffers = sync.Pool{New: func() any { return new([2 * flushBytes]byte) }}

// A Writer encodes replies. It remembers its first error, and then writes nothing.
type Writer struct {
	// RESP3 selects that version's nulls and maps.
	RESP3 bool

	sink    io.Writer
	pooled  *[2 * flushBytes]byte
	buffer  []byte
	flushed int64
	err     error
}

// NewWriter returns a writer of RESP2 replies.
func NewWriter(sink io.Writer) *Writer { return &Writer{sink: sink} }

// Err returns the first error.
func (w *Writer) Err() error { return w.err }

// Written returns how many bytes were encoded so far, sent or not.
func (w *Writer) Written() int64 { return w.flushed + int64(len(w.buffer)) }

// Flush sends what is buffered.
func (w *Writer) Flush() error {
	if w.pooled != nil {
		w.send()
		writeBuffers.Put(w.pooled)
		w.pooled = nil
		w.buffer = nil
	}
	return w.err
}

func (w *Writer) send() {
	if w.err == nil && len(w.buffer) > 0 {
		_, w.err = w.sink.Write(w.buffer)
	}
	w.flushed += int64(len(w.buffer))
	w.buffer = w.buffer[:0]
}

// reserve returns the buffer, with room for flushBytes more.
func (w *Writer) reserve() []byte {
	if cap(w.buffer)-len(w.buffer) <= flushBytes {
		w.makeRoom()
	}
	return w.buffer
}

func (w *Writer) makeRoom() {
	w.send()
	if w.pooled == nil {
		w.pooled = writeBuffers.Get().(*[2 * flushBytes]byte)
	}
	w.buffer = w.pooled[:0]
}

func (w *Writer) header(kind byte, n int64) {
	buf := w.reserve()
	switch u := uint64(n); { // most lengths are short, and strconv would copy their digits twice
	case u < 10:
		buf = append(buf, kind, '0'+byte(u))
	case u < 100:
		buf = append(buf, kind, '0'+byte(u/10), '0'+byte(u%10))
	case u < 1000:
		buf = append(buf, kind, '0'+byte(u/100), '0'+byte(u/10%10), '0'+byte(u%10))
	default:
		buf = strconv.AppendInt(append(buf, kind), n, 10)
	}
	w.buffer = append(buf, '\r', '\n')
}

// Status writes a simple string, which must be one short line.
func (w *Writer) Status(text string) {
	buf := append(w.reserve(), '+')
	buf = append(buf, text...)
	w.buffer = append(buf, '\r', '\n')
}

// Error writes an error, with any control character as a space.
func (w *Writer) Error(text string) {
	text = strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
	buf := append(w.reserve(), '-')
	buf = append(buf, text...)
	w.buffer = append(buf, '\r', '\n')
}

// Int writes an integer.
func (w *Writer) Int(n int64) { w.header(':', n) }

// Uint writes an integer, or from 2^63 up, which clients reject, a string of digits.
func (w *Writer) Uint(n uint64) {
	if n <= math.MaxInt64 {
		w.Int(int64(n))
	} else {
		w.Text(strconv.FormatUint(n, 10))
	}
}

// Bytes writes a bulk string.
func (w *Writer) Bytes(data []byte) { writeBulk(w, data) }

// Text writes a bulk string.
func (w *Writer) Text(text string) { writeBulk(w, text) }

func writeBulk[S string | []byte](w *Writer, data S) {
	w.header('$', int64(len(data)))
	for len(data) > flushBytes/2 {
		w.buffer = append(w.reserve(), data[:flushBytes/2]...)
		data = data[flushBytes/2:]
	}
	buf := append(w.reserve(), data...)
	w.buffer = append(buf, '\r', '\n')
}

// Null writes a missing string.
func (w *Writer) Null() { w.null('$') }

// NullArray writes a missing array.
func (w *Writer) NullArray() { w.null('*') }

func (w *Writer) null(kind byte) {
	if w.RESP3 {
		w.buffer = append(w.reserve(), "_\r\n"...)
	} else {
		w.header(kind, -1)
	}
}

// Array starts an array of n items.
func (w *Writer) Array(n int) { w.header('*', int64(n)) }

// Map starts a map of n pairs, which in RESP2 is a flat array.
func (w *Writer) Map(n int) {
	if w.RESP3 {
		w.header('%', int64(n))
	} else {
		w.Array(2 * n)
	}
}

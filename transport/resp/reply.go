package resp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
)

const (
	replyBufferBytes = 64 << 10
	// A line is a header, a status or an error message.
	maxReplyLineBytes = 64 << 10
	// Far above the largest value, for the sake of operators' reports.
	maxReplyStringBytes = 64 << 20
	// Bounds the recursion of ReplyReader.Reply; COMMAND DOCS nests deepest.
	maxReplyDepth = 32
)

// ErrBadReply marks a reply that is malformed, or not of the shape asked for.
var ErrBadReply = errors.New("malformed reply")

// A ReplyReader decodes RESP2 and RESP3 replies in place, one element a call.
//
// It remembers its first error, after which every method returns zero values:
// decode a whole reply, then check Err. A loop over a length that the peer
// declared must also stop on Err. Memory follows the bytes that arrive, never a
// declared length.
type ReplyReader struct {
	source io.Reader
	buffer []byte // what has arrived; buffer[next:] is not yet consumed
	next   int
	err    error
}

// NewReplyReader returns a reader of the replies in source.
func NewReplyReader(source io.Reader) *ReplyReader {
	return &ReplyReader{source: source, buffer: make([]byte, 0, replyBufferBytes)}
}

// Err returns the first error: the source's, or one that wraps ErrBadReply.
func (r *ReplyReader) Err() error { return r.err }

// Reject fails the reader with ErrBadReply, unless it has failed already.
func (r *ReplyReader) Reject(reason string) {
	r.fail(fmt.Errorf("%w: %s", ErrBadReply, reason))
}

func (r *ReplyReader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
	r.buffer = nil
	r.next = 0
}

// Wait blocks until the next element has begun to arrive, and reports whether it has.
func (r *ReplyReader) Wait() bool { return r.need(1) }

// Refusal consumes the next element if it is an error, and returns its text.
func (r *ReplyReader) Refusal() (text string, refused bool) {
	switch r.peek() {
	case '-':
		_, line := r.line()
		text = string(line)
	case '!':
		_, n := r.header()
		text = string(r.body(n))
	default:
		return "", false
	}
	return text, r.err == nil
}

// Null consumes the next element if it is null, and reports whether it was.
func (r *ReplyReader) Null() bool {
	switch r.peek() {
	case '_':
		if _, line := r.line(); len(line) != 0 {
			r.Reject("text after a null")
		}
	case '$', '*':
		if !r.need(2) || r.buffer[r.next+1] != '-' {
			return false
		}
		if _, line := r.line(); string(line) != "-1" {
			r.Reject("negative length")
		}
	default:
		return false
	}
	return r.err == nil
}

// Array consumes the start of an array or a set, and returns its length.
func (r *ReplyReader) Array() int {
	kind, n := r.header()
	if kind != '*' && kind != '~' {
		r.unexpected(kind, "an array")
		return 0
	}
	return n
}

// Tuple consumes the start of an array that must have n elements.
func (r *ReplyReader) Tuple(n int) {
	if got := r.Array(); got != n {
		r.Reject(fmt.Sprintf("array of %d elements, want %d", got, n))
	}
}

// Map consumes the start of a map, or of the flat array that stands for one in
// RESP2, and returns the number of pairs.
func (r *ReplyReader) Map() int {
	switch kind, n := r.header(); {
	case kind == '%':
		return n
	case kind == '*' && n%2 == 0:
		return n / 2
	default:
		r.unexpected(kind, "a map")
		return 0
	}
}

// Bytes consumes a string, or the text of any other scalar. The result points
// into the reader's buffer, and is valid only until the next call.
func (r *ReplyReader) Bytes() []byte {
	switch kind := r.peek(); kind {
	case '$':
		_, n := r.header()
		return r.body(n)
	case '+', ':', '(', ',', '#':
		_, line := r.line()
		return line
	case '=':
		_, n := r.header()
		if text := r.body(n); len(text) >= len("txt:") {
			return text[len("txt:"):]
		}
		r.Reject("verbatim string without a format")
	default:
		r.unexpected(kind, "a string or a number")
	}
	return nil
}

// Text is Bytes, copied into a string.
func (r *ReplyReader) Text() string { return string(r.Bytes()) }

// Number consumes an integer or a string of digits, from -2^63 to 2^64-1. A
// negative number is returned in two's complement.
func (r *ReplyReader) Number() (bits uint64, negative bool) {
	if r.peek() == ':' {
		if _, n, ok := r.plainLine(); ok {
			return uint64(n), false
		}
	}
	text := r.Bytes()
	digits := text
	negative = len(text) > 0 && text[0] == '-'
	if negative {
		digits = text[1:]
	}
	magnitude, ok := replyDigits(digits)
	if !ok || negative && magnitude > 1<<63 {
		r.Reject(fmt.Sprintf("%.32q is not a 64-bit number", text))
		return 0, false
	}
	if negative {
		return -magnitude, magnitude != 0
	}
	return magnitude, false
}

// Uint is Number for a value that cannot be negative.
func (r *ReplyReader) Uint() uint64 {
	bits, negative := r.Number()
	if negative {
		r.Reject("unexpected negative number")
		return 0
	}
	return bits
}

// Int is Number for a value that must fit an int64.
func (r *ReplyReader) Int() int64 {
	bits, negative := r.Number()
	if !negative && bits > math.MaxInt64 {
		r.Reject("number too large for an int64")
		return 0
	}
	return int64(bits)
}

func (r *ReplyReader) unexpected(kind byte, want string) {
	r.Reject(fmt.Sprintf("element of type %q, want %s", kind, want))
}

// peek returns the type of the next element, or 0 after an error.
func (r *ReplyReader) peek() byte {
	if !r.need(1) {
		return 0
	}
	return r.buffer[r.next]
}

// header consumes a line that holds a length.
func (r *ReplyReader) header() (kind byte, n int) {
	if kind, n, ok := r.plainLine(); ok {
		return kind, n
	}
	kind, line := r.line()
	length, ok := replyDigits(line)
	if !ok || length > math.MaxInt/2 {
		r.Reject(fmt.Sprintf("%.32q is not a length", string(kind)+string(line)))
		return 0, 0
	}
	return kind, int(length)
}

// plainLine consumes a line if it has all arrived, and is a type and a small enough number.
// Nearly all of a scan's lines are, and this takes one pass where line and replyDigits take two.
func (r *ReplyReader) plainLine() (kind byte, n int, ok bool) {
	const largestPrefix = (math.MaxInt/2 - 9) / 10
	line := r.buffer[r.next:min(len(r.buffer), r.next+maxHeaderBytes-1)]
	end := 1
	for ; end < len(line) && line[end]-'0' <= 9 && n <= largestPrefix; end++ {
		n = n*10 + int(line[end]-'0')
	}
	if end == 1 || end+1 >= len(line) || line[end] != '\r' || line[end+1] != '\n' || line[0] == '\n' {
		return 0, 0, false
	}
	r.next += end + 2
	return line[0], n, true
}

func (r *ReplyReader) line() (kind byte, rest []byte) {
	searched := 0
	for r.need(searched + 1) {
		unread := r.buffer[r.next:min(len(r.buffer), r.next+maxReplyLineBytes)]
		end := bytes.IndexByte(unread[searched:], '\n')
		if end < 0 {
			searched = len(unread)
			if searched == maxReplyLineBytes {
				r.Reject("line too long")
			}
			continue
		}
		end += searched
		if end < 2 || unread[end-1] != '\r' {
			r.Reject("line is empty or does not end in CRLF")
			break
		}
		r.next += end + 1
		return unread[0], unread[1 : end-1]
	}
	return 0, nil
}

func (r *ReplyReader) body(n int) []byte {
	if n > maxReplyStringBytes {
		r.Reject(fmt.Sprintf("string of %d bytes", n))
	}
	if !r.need(n + 2) {
		return nil
	}
	body := r.buffer[r.next : r.next+n+2]
	if body[n] != '\r' || body[n+1] != '\n' {
		r.Reject("string does not end in CRLF")
		return nil
	}
	r.next += n + 2
	return body[:n:n]
}

// need reports whether n unconsumed bytes are buffered, reading if they are not yet.
func (r *ReplyReader) need(n int) bool {
	return len(r.buffer)-r.next >= n || r.fill(n)
}

func (r *ReplyReader) fill(n int) bool {
	if r.err != nil {
		return false
	}
	if r.next > 0 {
		kept := copy(r.buffer, r.buffer[r.next:])
		r.buffer = r.buffer[:kept]
		r.next = 0
	}
	for len(r.buffer) < n {
		have := len(r.buffer)
		if have == cap(r.buffer) {
			r.buffer = append(make([]byte, 0, 2*have), r.buffer...)
		}
		got, err := io.ReadAtLeast(r.source, r.buffer[have:cap(r.buffer)], 1)
		if err != nil {
			r.fail(err)
			return false
		}
		r.buffer = r.buffer[:have+got]
	}
	return true
}

// replyDigits is strconv.ParseUint without its copy and its generality, which
// would be half the cost of a scan.
func replyDigits(digits []byte) (n uint64, ok bool) {
	const largest = "18446744073709551615"
	if len(digits) == 0 || len(digits) > len(largest) || len(digits) == len(largest) && string(digits) > largest {
		return 0, false
	}
	for _, c := range digits {
		if c-'0' > 9 {
			return 0, false
		}
		n = n*10 + uint64(c-'0')
	}
	return n, true
}

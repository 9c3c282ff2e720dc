package resp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

const (
	// A Reader's buffer starts at firstBufferBytes, and follows a long pipeline up
	// to pipelineBufferBytes. Only one large command makes it larger.
	firstBufferBytes    = 4 << 10
	pipelineBufferBytes = 256 << 10
	maxHeaderBytes      = 24
	maxInlineBytes      = 64 << 10
)

var (
	// ErrProtocol marks broken framing, after which a connection is of no use.
	ErrProtocol = errors.New("Protocol error") //nolint:staticcheck // Redis's own wording
	// ErrTooBig marks a command past the Limits. The reader skips the rest of it.
	ErrTooBig = errors.New("the command is too large")
	// ErrNoMemory marks a command that Memory had no room for. It is skipped too.
	ErrNoMemory = errors.New("too many large commands are arriving at once")
)

// Limits bound one command.
type Limits struct {
	Args int
	// Bytes bounds the sum of the arguments.
	Bytes int
	// ArgBytes bounds one argument, given the one before it.
	ArgBytes func(previous []byte) int
}

// Memory is asked before a buffer grows, and told when it shrinks.
type Memory interface {
	Resize(from, to int) bool
}

// A Reader parses commands, as arrays of strings or inline. It never blocks except
// in Fill, and its memory follows the bytes that arrive, never a declared length.
type Reader struct {
	Limits Limits
	source io.Reader
	memory Memory

	buffer       []byte
	start        int  // of the command in progress
	next         int  // the first byte not yet parsed
	filledBuffer bool // the last Fill left no room

	// The command in progress:
	left     int // arguments still to come
	length   int // of the argument whose header was parsed, or -1
	bytes    int
	spans    []span
	skipping bool

	args [][]byte
}

// span locates an argument, from the start of its command.
type span struct{ from, to uint32 }

// NewReader returns a reader of the commands in source. It must be released.
func NewReader(source io.Reader, limits Limits, memory Memory) *Reader {
	return &Reader{Limits: limits, source: source, memory: memory, length: -1}
}

// Partial reports whether some of a command has arrived, but not all.
func (r *Reader) Partial() bool { return r.left > 0 || r.next < len(r.buffer) }

// Drained reports whether the last Fill took all that the source had.
func (r *Reader) Drained() bool { return !r.filledBuffer }

// Large reports whether Release would free more than a little memory.
func (r *Reader) Large() bool { return cap(r.buffer) > firstBufferBytes }

// Release drops the buffer, with all that is in it.
func (r *Reader) Release() {
	r.memory.Resize(cap(r.buffer), 0)
	*r = Reader{Limits: r.Limits, source: r.source, memory: r.memory, length: -1}
}

// Fill reads from the source once. It invalidates the last command's arguments.
// After ErrNoMemory the reader goes on with the next command.
func (r *Reader) Fill() error {
	if !r.Partial() && cap(r.buffer) > 4*pipelineBufferBytes {
		r.Release()
	}
	kept := copyDown(r.buffer, r.start)
	r.buffer = r.buffer[:kept]
	r.next -= r.start
	r.start = 0
	size := cap(r.buffer)
	full := len(r.buffer) == size
	if full || r.filledBuffer && size < pipelineBufferBytes {
		grown := max(firstBufferBytes, size+min(3*size, 4<<20))
		if r.memory.Resize(size, grown) {
			r.buffer = append(make([]byte, 0, grown), r.buffer...)
		} else if full && r.left > 0 {
			r.skip()
			return ErrNoMemory
		} else if full {
			return fmt.Errorf("%w: no memory for an inline command this long", ErrProtocol)
		}
	}
	n, err := r.source.Read(r.buffer[len(r.buffer):cap(r.buffer)])
	r.buffer = r.buffer[:len(r.buffer)+n]
	r.filledBuffer = len(r.buffer) == cap(r.buffer)
	if n > 0 {
		return nil
	}
	return err
}

func copyDown(buffer []byte, from int) int {
	if from == 0 {
		return len(buffer)
	}
	return copy(buffer, buffer[from:])
}

func (r *Reader) skip() {
	r.skipping = true
	r.start = r.next
	r.spans = nil
}

// Next returns the arguments of the next command, or nil if it has not all
// arrived. They are valid until the next call of Next or Fill.
func (r *Reader) Next() ([][]byte, error) {
	for {
		if r.left == 0 {
			r.start = r.next
			r.skipping = false
			if r.next == len(r.buffer) {
				return nil, nil
			}
			if r.buffer[r.next] != '*' {
				if complete, err := r.inline(); err != nil || !complete {
					return nil, err
				}
				if len(r.args) > 0 {
					return r.args, nil
				}
				continue
			}
			count, complete, err := r.header('*')
			if err != nil || !complete {
				return nil, err
			}
			r.left = count
			r.bytes = 0
			r.spans = r.spans[:0]
			if count > r.Limits.Args {
				r.skip()
				return nil, fmt.Errorf("%w: %d arguments, of at most %d", ErrTooBig, count, r.Limits.Args)
			}
			if count == 0 {
				continue
			}
		}
		for r.left > 0 {
			if complete, err := r.argument(); err != nil || !complete {
				return nil, err
			}
		}
		if !r.skipping {
			r.args = r.args[:0]
			for _, s := range r.spans {
				r.args = append(r.args, r.slice(s))
			}
			return r.args, nil
		}
	}
}

func (r *Reader) slice(s span) []byte {
	return r.buffer[r.start+int(s.from) : r.start+int(s.to) : r.start+int(s.to)]
}

// header parses a type and a length.
func (r *Reader) header(kind byte) (n int, complete bool, err error) {
	line := r.buffer[r.next:]
	if len(line) > 0 && line[0] != kind {
		return 0, false, fmt.Errorf("%w: expected %q, got %q", ErrProtocol, kind, line[0])
	}
	for i := 1; i < len(line); i++ {
		switch c := line[i]; {
		case c >= '0' && c <= '9' && n < 1<<59 && i < maxHeaderBytes:
			n = n*10 + int(c-'0')
		case c == '\r' && i > 1 && i+1 == len(line):
		case c == '\r' && i > 1 && line[i+1] == '\n':
			r.next += i + 2
			return n, true, nil
		default:
			return 0, false, fmt.Errorf("%w: invalid length after %q", ErrProtocol, kind)
		}
	}
	return 0, false, nil
}

func (r *Reader) argument() (complete bool, err error) {
	if r.length < 0 {
		length, complete, err := r.header('$')
		if err != nil || !complete {
			if r.skipping {
				r.start = r.next
			}
			return false, err
		}
		r.length = length
		if !r.skipping {
			if err := r.checkLimits(length); err != nil {
				r.skip()
				return false, err
			}
		}
	}
	if r.skipping {
		skipped := min(r.length, len(r.buffer)-r.next)
		r.next += skipped
		r.length -= skipped
		r.start = r.next
	}
	if len(r.buffer)-r.next < r.length+2 {
		return false, nil
	}
	end := r.next + r.length
	if r.buffer[end] != '\r' || r.buffer[end+1] != '\n' {
		return false, fmt.Errorf("%w: a string is longer than its length says", ErrProtocol)
	}
	if !r.skipping {
		r.spans = append(r.spans, span{uint32(r.next - r.start), uint32(end - r.start)})
	}
	r.next = end + 2
	r.length = -1
	r.left--
	return true, nil
}

func (r *Reader) checkLimits(length int) error {
	if length > firstBufferBytes {
		var previous []byte
		if len(r.spans) > 0 {
			previous = r.slice(r.spans[len(r.spans)-1])
		}
		if limit := r.Limits.ArgBytes(previous); length > limit {
			return fmt.Errorf("%w: an argument has %d bytes, of at most %d", ErrTooBig, length, limit)
		}
	}
	r.bytes += length
	if r.bytes > r.Limits.Bytes {
		return fmt.Errorf("%w: its arguments pass %d bytes", ErrTooBig, r.Limits.Bytes)
	}
	return nil
}

// inline parses a line of words, which may be blank.
func (r *Reader) inline() (complete bool, err error) {
	line, _, complete := bytes.Cut(r.buffer[r.next:], []byte("\n"))
	if limit := min(maxInlineBytes, r.Limits.Bytes); len(line) > limit {
		return false, fmt.Errorf("%w: an inline command is longer than %d bytes", ErrProtocol, limit)
	}
	if !complete {
		return false, nil
	}
	r.next += len(line) + 1
	if isHTTP(line) {
		return false, fmt.Errorf("%w: this port speaks RESP, not HTTP", ErrProtocol)
	}
	r.args, err = splitWords(r.args[:0], line)
	return true, err
}

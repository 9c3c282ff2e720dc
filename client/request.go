package client

import (
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// The server's limits that the client must know: past them the server may hang
// up rather than read on, which would fail other callers' requests too.
const (
	maxKeyBytes       = 1 << 10
	maxValueBytes     = 1 << 20
	maxCommandBytes   = 16 << 20
	maxCommandEntries = 100_000
)

// A request is a command, encoded but for its header, so that ONCE can be put
// in front of it.
type request struct {
	args     []byte
	argCount int
	// prelude holds whole commands that go first: MULTI, and those it queues.
	prelude      []byte
	preludeCount int
	// scan marks a read whose reply may be long.
	scan bool
	// stale marks a read that needs no quorum.
	stale bool
	// err is why the request must not be sent.
	err error
}

// A decoder reads a reply that is not a refusal. Unless the reader fails, it
// consumes the whole reply, even when it returns an error.
type decoder[R any] = func(*resp.ReplyReader) (R, error)

// A command is a request and the way to read its reply.
type command[R any] struct {
	request
	decode decoder[R]
}

func newRequest(words ...string) request {
	q := request{args: make([]byte, 0, 128)}
	q.addWords(words...)
	return q
}

func (q *request) addWords(words ...string) {
	for _, word := range words {
		q.args = resp.AppendArg(q.args, word)
	}
	q.argCount += len(words)
}

func (q *request) addValue(value []byte) {
	if len(value) > maxValueBytes {
		q.fail(tooBig("a value", len(value), maxValueBytes, "bytes"))
		return
	}
	q.args = resp.AppendArg(q.args, value)
	q.argCount++
}

func addNumber[N Timestamp](q *request, n N) {
	q.args = resp.AppendArgNumber(q.args, n)
	q.argCount++
}

func (q *request) addCount(n int) {
	if n < 0 {
		q.fail(badCommand("a count cannot be negative"))
	}
	addNumber(q, int64(n))
}

// addMillis adds an option in milliseconds. It rounds up, so that nothing expires
// early and a short duration does not turn into "none".
func (q *request) addMillis(name string, d time.Duration) {
	if d < 0 {
		q.fail(badCommand(name + " cannot be negative"))
	}
	ms := d.Milliseconds()
	if d%time.Millisecond > 0 {
		ms++
	}
	q.addWords(name)
	addNumber(q, ms)
}

// allowStale ends a read with STALE.
func (q *request) allowStale() {
	q.addWords("STALE")
	q.stale = true
}

func (q *request) fail(err error) {
	if q.err == nil {
		q.err = err
	}
}

func (q *request) size() int { return len(q.prelude) + len(q.args) }

// check returns why the request cannot be sent, if there is a reason.
func (q *request) check() error {
	// The limit counts arguments, not their framing. Within this allowance the
	// server decides.
	const framingBytes = 2 * maxCommandEntries * len("$1000\r\n\r\n")
	if q.err == nil && q.size() > maxCommandBytes+framingBytes {
		return tooBig("a request", q.size(), maxCommandBytes, "bytes")
	}
	return q.err
}

// appendTo appends the request as it goes on the wire, under ONCE unless the
// write id is zero.
func (q *request) appendTo(dst []byte, once writeID) []byte {
	dst = append(dst, q.prelude...)
	if once.seq == 0 {
		dst = resp.AppendArgCount(dst, q.argCount)
	} else {
		dst = resp.AppendArgCount(dst, q.argCount+3)
		dst = resp.AppendArg(dst, "ONCE")
		dst = resp.AppendArgNumber(dst, once.writer.id)
		dst = resp.AppendArgNumber(dst, once.seq)
	}
	return append(dst, q.args...)
}

package command

import (
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/auth"
)

// Request is a parsed command. It aliases the words that it was parsed from, and
// can be reused.
type Request struct {
	// Spec is nil for an unknown command.
	Spec *Spec
	// Command is set for the kinds Read and Write, and Args for the others.
	Command fsm.Command
	Args    [][]byte

	Stale, Behind, Full bool
	// Block is how long a tail may wait, and is negative for no end.
	Block time.Duration

	parser parser
	caller Caller
	grant  auth.Grant // that it was authorized under
}

// ParseError says why some words are no request. Each protocol words it in its own terms.
type ParseError struct {
	Code fsm.Code
	// Argument is the name of the one at fault, if Problem is about one: "must be ...".
	Argument string
	Problem  string
	// Usage is the command's, if that would help.
	Usage string
}

// Refusal returns the error as a RESP client gets it.
func (e *ParseError) Refusal() *fsm.Error {
	message := strings.TrimSpace(e.Argument + " " + e.Problem)
	if e.Usage != "" {
		message += "; usage: " + e.Usage
	}
	return &fsm.Error{Code: e.Code, Message: message}
}

// Parse replaces the request with what the words say. There is at least one.
func (r *Request) Parse(words [][]byte) *ParseError {
	lastKey := r.Command.Key
	*r = Request{Command: fsm.Command{Entries: r.Command.Entries[:0], Limit: fsm.NoLimit}}
	if is(words[0], "ONCE") {
		return r.parseOnce(words[1:], lastKey)
	}
	return r.parse(words, lastKey)
}

func (r *Request) parse(words [][]byte, lastKey string) (err *ParseError) {
	r.Spec, words, err = lookUp(words)
	if err != nil {
		return err
	}
	r.Command.Op = r.Spec.op
	r.parser = parser{request: r, command: &r.Command, words: words}
	p := &r.parser
	if r.Spec.Keys == FirstArg {
		if key := p.key(); string(key) == lastKey { // as it often is in a pipeline
			r.Command.Key = lastKey
		} else {
			r.Command.Key = string(key)
		}
	}
	if r.Spec.parse != nil {
		r.Spec.parse(p)
	}
	r.Stale = r.Spec.Stale && len(p.words) == 1 && p.accept("STALE")
	if len(p.words) > 0 {
		p.fail("unexpected %s", Quote(p.words[0]))
	}
	return p.err
}

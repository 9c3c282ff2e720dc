package command

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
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

	Stale, Behind bool
	// Block is how long a tail may wait, and is negative for no end.
	Block time.Duration

	parser parser
	caller Caller
	grant  auth.Grant // that it was authorized under
}

// Parse replaces the request with what the words say. There is at least one.
func (r *Request) Parse(words [][]byte) *fsm.Error {
	lastKey := r.Command.Key
	*r = Request{Command: fsm.Command{Entries: r.Command.Entries[:0], Limit: fsm.NoLimit}}
	if is(words[0], "ONCE") {
		return r.parseOnce(words[1:], lastKey)
	}
	return r.parse(words, lastKey)
}

func (r *Request) parse(words [][]byte, lastKey string) (refusal *fsm.Error) {
	if r.Spec, words, refusal = lookUp(words); refusal != nil {
		return refusal
	}
	r.Command.Op = r.Spec.op
	r.parser = parser{request: r, command: &r.Command, words: words}
	p := &r.parser
	if r.Spec.HasKey() {
		if key := p.key(); string(key) == lastKey { // as it often is in a pipeline
			r.Command.Key = lastKey
		} else {
			r.Command.Key = string(key)
		}
	}
	if r.Spec.parse != nil {
		r.Spec.parse(p)
	}
	r.Stale = r.Spec.Kind == Read && r.Spec.OnLogs() && len(p.words) == 1 && p.accept("STALE")
	if len(p.words) > 0 {
		p.fail("unexpected %s", Quote(p.words[0]))
	}
	return p.refusal
}

func (r *Request) parseOnce(words [][]byte, lastKey string) *fsm.Error {
	r.Spec = specByName["ONCE"]
	if len(words) == 1 && is(words[0], "NEW") {
		r.Command.Op = fsm.OpNewWriter
		r.Command.N = 1 + rand.Uint64N(1<<53-1)
		return nil
	}
	p := parser{request: r, words: words}
	once := fsm.Once{Writer: p.number("id"), Seq: p.number("seq")}
	switch {
	case p.refusal != nil:
	case once.Seq == 0:
		p.fail("seq starts at 1")
	case len(p.words) == 0:
		p.fail("missing command")
	case is(p.words[0], "ONCE"):
		p.fail("ONCE cannot be nested")
	}
	if p.refusal != nil {
		if meansExec(words) {
			r.Spec = specByName["EXEC"] // which ends its transaction, refused or not
		}
		return p.refusal
	}
	if refusal := r.parse(p.words, lastKey); refusal != nil {
		return refusal
	}
	if r.Behind {
		return fsm.Refuse(fsm.BadCommand, "BEHIND cannot be used under ONCE")
	}
	if r.Spec.Kind != Write && r.Spec.Name != "EXEC" {
		return fsm.Refuse(fsm.Generic, "ONCE takes a write or EXEC, not %s", r.Spec.Name)
	}
	r.Command.Once = once
	return nil
}

// meansExec reports whether a malformed ONCE ends in EXEC, and not in a key of that name.
func meansExec(words [][]byte) bool {
	onLog := slices.ContainsFunc(words, func(word []byte) bool { return is(word, "TLOG") })
	return len(words) > 0 && is(words[len(words)-1], "EXEC") && !onLog
}

func lookUp(words [][]byte) (*Spec, [][]byte, *fsm.Error) {
	var scratch [32]byte
	name := appendUpper(scratch[:0], words[0])
	family := familyByName[string(name)]
	switch {
	case family == nil:
		return nil, nil, fsm.Refuse(fsm.Generic, "unknown command '%s'", strings.Trim(Quote(words[0]), `"`))
	case !family.Nested():
		return family.Commands[0], words[1:], nil
	case len(words) > 1:
		if spec := specByName[string(appendUpper(append(name, ' '), words[1]))]; spec != nil {
			return spec, words[2:], nil
		}
	}
	var names []string
	for _, spec := range family.Commands {
		names = append(names, strings.TrimPrefix(spec.Name, family.Name+" "))
	}
	problem := "wrong number of arguments for '" + strings.ToLower(family.Name) + "' command"
	if len(words) > 1 {
		problem = "unknown subcommand " + Quote(words[1])
	}
	return nil, nil, fsm.Refuse(codeFor(family.Name), "%s; usage: %s %s ...", problem, family.Name, strings.Join(names, "|"))
}

// codeFor returns the code for bad arguments to a command.
func codeFor(name string) fsm.Code {
	if strings.HasPrefix(name, "TLOG") || strings.HasPrefix(name, "TX") {
		return fsm.BadCommand
	}
	return fsm.Generic
}

// Grows reports whether the request adds data.
func (r *Request) Grows() bool { return r.Command.Op == fsm.OpInsert || r.Command.Op == fsm.OpAdd }

// Caller is whoever presented a token, or nobody.
type Caller struct {
	Tokens *auth.Tokens
	Hash   auth.Hash
}

// Grant returns the caller's rights as of now.
func (c Caller) Grant() auth.Grant { return c.Tokens.Grant(c.Hash) }

// Authorize checks the request against the caller's rights, and narrows a listing
// or a read of the history to the caller's prefix.
func (r *Request) Authorize(caller Caller) *fsm.Error {
	grant := caller.Grant()
	c := &r.Command
	needed := r.Spec.Right
	r.caller = caller
	r.grant = grant
	if c.Once.Seq != 0 || c.Op == fsm.OpNewWriter {
		needed = max(needed, auth.Write)
		if caller.Tokens != nil {
			c.Once.Owner = binary.LittleEndian.Uint64(caller.Hash[:])
		}
	}
	switch {
	case grant.Right == auth.None && needed > auth.None:
		return fsm.Refuse(fsm.NoAuth, "Authentication required.")
	case grant.Right < needed:
		return fsm.Refuse(fsm.NoPerm, "%s needs %s rights, and this token has %s rights", r.Spec.Name, needed, grant.Right)
	case grant.Prefix == "":
		return nil
	}
	inside := true
	switch {
	case r.Spec.Name == "WATCH":
		for _, key := range r.Args {
			inside = inside && strings.HasPrefix(string(key), grant.Prefix)
		}
	case r.Spec.HasKey():
		inside = strings.HasPrefix(c.Key, grant.Prefix)
	case r.Spec.Kind == Read:
		if !c.Exact && strings.HasPrefix(grant.Prefix, c.Key) {
			c.Key = grant.Prefix
		}
		inside = strings.HasPrefix(c.Key, grant.Prefix)
	}
	if !inside {
		return fsm.Refuse(fsm.NoPerm, "this token is limited to keys that start with %s", Quote([]byte(grant.Prefix)))
	}
	return nil
}

// Reauthorize refuses a request that has waited, if its token has changed meanwhile.
func (r *Request) Reauthorize() *fsm.Error {
	if r.caller.Grant() != r.grant {
		return fsm.Refuse(fsm.NoPerm, "the token was revoked or changed")
	}
	return nil
}

// Reloaded returns a channel that is closed when the tokens are next replaced.
func (r *Request) Reloaded() <-chan struct{} { return r.caller.Tokens.Reloaded() }

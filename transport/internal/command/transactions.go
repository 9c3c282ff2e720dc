package command

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/auth"
)

// The commands that a connection tells apart before it runs any.
var (
	Multi = &Spec{
		Name: "MULTI", Summary: "Start a transaction.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 0),
	}
	Exec = &Spec{
		Name: "EXEC", Summary: "Run the transaction, whole or not at all.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 0),
	}
	Discard = &Spec{
		Name: "DISCARD", Summary: "Abandon the transaction.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 0),
	}
	Watch = &Spec{
		Name: "WATCH", Syntax: "key [key ...]", Summary: "Make the next EXEC fail if a log changes.",
		Kind: Session, Right: auth.Read, Keys: AllArgs, parse: arguments(1, math.MaxInt),
	}
)

// onceSpec is ONCE NEW. Before another command, ONCE only marks that one's request.
var onceSpec = &Spec{
	Name: "ONCE", Syntax: "NEW | id seq command [argument ...]",
	Summary: "Get a writer id, or run a write or EXEC at most once.",
	Right:   auth.Write, Keys: NoKeys, op: fsm.OpNewWriter,
}

// transactionCommands group writes, and make them safe to repeat.
var transactionCommands = []*Spec{
	Multi,
	Exec,
	Discard,
	Watch,
	{
		Name: "UNWATCH", Summary: "Forget the watched logs.",
		Kind: Session, Right: auth.Read, Keys: NoKeys, parse: arguments(0, 0),
	},
	onceSpec,
}

// parseOnce takes the words after ONCE.
func (r *Request) parseOnce(words [][]byte, lastKey string) *ParseError {
	r.Spec = onceSpec
	if len(words) == 1 && is(words[0], "NEW") {
		r.Command.Op = fsm.OpNewWriter
		r.Command.N = 1 + rand.Uint64N(1<<53-1)
		return nil
	}
	p := parser{request: r, words: words}
	once := fsm.Once{Writer: p.number("id"), Seq: p.number("seq")}
	switch {
	case p.err != nil:
	case once.Seq == 0:
		p.fail("seq starts at 1")
	case len(p.words) == 0:
		p.fail("missing command")
	case is(p.words[0], "ONCE"):
		p.fail("ONCE cannot be nested")
	}
	if p.err != nil {
		if meansExec(words) {
			r.Spec = Exec // which ends its transaction, refused or not
		}
		return p.err
	}
	if err := r.parse(p.words, lastKey); err != nil {
		return err
	}
	if r.Behind {
		return &ParseError{Code: fsm.BadCommand, Problem: "BEHIND cannot be used under ONCE"}
	}
	if r.Spec.Kind != Write && r.Spec != Exec {
		return &ParseError{Code: fsm.Generic, Problem: "ONCE takes a write or EXEC, not " + r.Spec.Name}
	}
	r.Command.Once = once
	return nil
}

// meansExec reports whether a malformed ONCE ends in EXEC, and not in a key of that name.
func meansExec(words [][]byte) bool {
	startsQueueable := func(word []byte) bool {
		family := FamilyNamed(word)
		return family != nil && slices.ContainsFunc(family.Commands, func(spec *Spec) bool { return spec.Queueable })
	}
	return len(words) > 0 && is(words[len(words)-1], "EXEC") && !slices.ContainsFunc(words, startsQueueable)
}

package command

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/auth"
)

// Keys says where a command's keys are, so that a token can be held to its prefix.
// A command that does not say is denied to every token that has one.
type Keys uint8

// The places of keys.
const (
	// NoKeys commands neither touch nor show any key.
	NoKeys Keys = iota + 1
	// FirstArg is the key, which is parsed into Command.Key.
	FirstArg
	// AllArgs are keys, in Request.Args.
	AllArgs
	// Filter commands show only what Command.Key matches: as a prefix, or with Exact as
	// the one key. A prefix that is wider than the token's is narrowed to that.
	Filter
)

// Caller is whoever presented a token, or nobody.
type Caller struct {
	Tokens *auth.Tokens
	Hash   auth.Hash
}

// Grant returns the caller's rights as of now.
func (c Caller) Grant() auth.Grant { return c.Tokens.Grant(c.Hash) }

// Authorize checks the request against the caller's rights, and holds it to the
// caller's prefix.
func (r *Request) Authorize(caller Caller) *fsm.Error {
	grant := caller.Grant()
	r.caller = caller
	r.grant = grant
	needed := r.Spec.Right
	if c := &r.Command; c.Once.Seq != 0 || c.Op == fsm.OpNewWriter {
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
	case grant.Prefix != "" && !r.confine(grant.Prefix):
		return fsm.Refuse(fsm.NoPerm, "this token is limited to keys that start with %s", Quote([]byte(grant.Prefix)))
	}
	return nil
}

// confine narrows a filter, and reports whether the request then stays within a prefix.
func (r *Request) confine(prefix string) bool {
	c := &r.Command
	switch r.Spec.Keys {
	case NoKeys:
		return true
	case FirstArg:
		return strings.HasPrefix(c.Key, prefix)
	case AllArgs:
		return !slices.ContainsFunc(r.Args, func(key []byte) bool { return !strings.HasPrefix(string(key), prefix) })
	case Filter:
		if !c.Exact && strings.HasPrefix(prefix, c.Key) {
			c.Key = prefix
		}
		return strings.HasPrefix(c.Key, prefix)
	}
	return false
}

// Grant returns the rights that the request was authorized under.
func (r *Request) Grant() auth.Grant { return r.grant }

// Reauthorize refuses a request that has waited, if its token has changed meanwhile.
func (r *Request) Reauthorize() *fsm.Error {
	if r.caller.Grant() != r.grant {
		return fsm.Refuse(fsm.NoPerm, "the token was revoked or changed")
	}
	return nil
}

// Reloaded returns a channel that is closed when the tokens are next replaced.
func (r *Request) Reloaded() <-chan struct{} { return r.caller.Tokens.Reloaded() }

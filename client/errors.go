package client

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// Every failed write matches exactly one of these two, besides its cause.
var (
	// ErrNotWritten means that the write has had no effect and never will.
	ErrNotWritten = errors.New("not written")
	// ErrOutcomeUnknown means that the write may have taken effect, or may yet, once.
	ErrOutcomeUnknown = errors.New("outcome unknown")
)

// Failures found by the client itself.
var (
	// ErrUnavailable means that no node could be reached, or that a connection broke.
	// The error also matches [io.ErrUnexpectedEOF] if an open connection was lost,
	// and [resp.ErrBadReply] if what answered does not speak the protocol.
	ErrUnavailable = errors.New("cannot reach tidelog")
	// ErrClosed means that the Client or Writer is closed, or the Tx already used.
	ErrClosed = errors.New("already closed")
	// ErrOutOfRange means that a timestamp does not fit the type asked for, as
	// when a signed log is read through a Log[uint64].
	ErrOutOfRange = errors.New("timestamp out of range")
	// ErrClusterChanged ends a tail that has reached another cluster than before, as after a
	// restore. The numbers of transactions may mean others there.
	ErrClusterChanged = errors.New("another cluster is at that address now")
)

// The server's refusals. Each matches every [ServerError] with its code.
var (
	ErrBadCommand error = &ServerError{Code: "BADCOMMAND"} // bad arguments
	ErrTryAgain   error = &ServerError{Code: "TRYAGAIN"}   // no leader, no quorum, or overload
	ErrTooBig     error = &ServerError{Code: "TOOBIG"}     // past a size limit
	ErrNoSpace    error = &ServerError{Code: "NOSPACE"}    // the disk is nearly full
	ErrAhead      error = &ServerError{Code: "AHEAD"}      // further ahead than the log's MaxAhead
	ErrExists     error = &ServerError{Code: "EXISTS"}     // the log exists with other options
	ErrConflict   error = &ServerError{Code: "CONFLICT"}   // the log is not at the expected version
	ErrExpired    error = &ServerError{Code: "EXPIRED"}    // the cluster has forgotten this client's writes
	ErrTruncated  error = &ServerError{Code: "TRUNCATED"}  // that history is no longer kept
	ErrNoAuth     error = &ServerError{Code: "NOAUTH"}     // a token is needed
	ErrWrongPass  error = &ServerError{Code: "WRONGPASS"}  // the token is not valid
	ErrNoPerm     error = &ServerError{Code: "NOPERM"}     // the token lacks the right
	ErrUpgrade    error = &ServerError{Code: "UPGRADE"}    // some member must be upgraded first

	errUnknownReply error = &ServerError{Code: "UNKNOWN"}
	errGenericReply error = &ServerError{Code: "ERR"}
)

// A ServerError is an error reply.
type ServerError struct {
	Code    string // the first word, such as "CONFLICT"
	Message string // the rest
}

func (e *ServerError) Error() string { return strings.TrimSpace(e.Code + " " + e.Message) }

// Is reports whether target is a ServerError with the same code.
func (e *ServerError) Is(target error) bool {
	other, ok := target.(*ServerError)
	return ok && other.Code == e.Code
}

// readServerError consumes the next reply if it is an error.
func readServerError(r *resp.ReplyReader) error {
	text, refused := r.Refusal()
	if !refused {
		return nil
	}
	code, message, _ := strings.Cut(text, " ")
	return &ServerError{Code: code, Message: message}
}

// badCommand refuses an argument that the protocol cannot even express.
func badCommand(message string) error {
	return &ServerError{Code: "BADCOMMAND", Message: message}
}

// A connectionError is the failure of a connection. It keeps its cause as text
// only: an internal timeout must not pass for the end of the caller's context,
// nor a refused probe for the reply to the caller's command.
type connectionError struct {
	addr, reason string
	kind         error // io.ErrUnexpectedEOF, resp.ErrBadReply or nil
}

func (e *connectionError) Error() string {
	return fmt.Sprintf("%v at %s: %s", ErrUnavailable, e.addr, e.reason)
}

func (e *connectionError) Is(target error) bool {
	return target == ErrUnavailable || target == e.kind
}

// A badReplyError is a malformed reply, and the node that sent it.
type badReplyError struct {
	addr string
	err  error // wraps resp.ErrBadReply
}

func (e *badReplyError) Error() string { return e.addr + ": " + e.err.Error() }
func (e *badReplyError) Unwrap() error { return e.err }

func unavailable(addr string, cause error) error {
	if bad, ok := errors.AsType[*badReplyError](cause); ok {
		return &connectionError{addr: addr, reason: bad.err.Error(), kind: resp.ErrBadReply}
	}
	return &connectionError{addr: addr, reason: cause.Error()}
}

func connectionLost(addr string, cause error) error {
	return &connectionError{addr: addr, reason: "connection lost: " + cause.Error(), kind: io.ErrUnexpectedEOF}
}

var errNoAnswer = errors.New("no answer")

func noAnswer(addr string, waited time.Duration) error {
	return fmt.Errorf("%w at %s: %w in %v", ErrUnavailable, addr, errNoAnswer, waited)
}

func writeFailure(inDoubt bool, cause error) error {
	if inDoubt {
		return fmt.Errorf("%w: %w", ErrOutcomeUnknown, cause)
	}
	return fmt.Errorf("%w: %w", ErrNotWritten, cause)
}

func isAny(err error, targets ...error) bool {
	for _, target := range targets {
		if errors.Is(err, target) {
			return true
		}
	}
	return false
}

// isRetryable reports whether another attempt may fare better.
func isRetryable(err error) bool {
	return isAny(err, ErrUnavailable, ErrTryAgain, errUnknownReply)
}

// isAmbiguous reports whether a write that was sent and ended in err may take effect.
func isAmbiguous(err error) bool {
	_, refused := errors.AsType[*ServerError](err)
	return !refused || errors.Is(err, errUnknownReply)
}

// isDefinitive reports whether err holds for every attempt at a write under
// ONCE: it is the state machine's remembered result, or follows from the
// command's bytes alone. Any other refusal holds only for its own attempt.
func isDefinitive(err error) bool {
	return isAny(err, ErrConflict, ErrExists, ErrAhead, ErrBadCommand, ErrTooBig)
}

func tooBig(what string, size, limit int, unit string) error {
	return &ServerError{Code: "TOOBIG", Message: fmt.Sprintf("%s of %d %s is past the limit of %d", what, size, unit, limit)}
}

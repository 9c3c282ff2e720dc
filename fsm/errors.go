package fsm

import (
	"errors"
	"fmt"

	"github.com/tidelogdb/tidelog/storage"
)

// Code is the first word of an error reply.
type Code string

// The codes. Only Unknown leaves doubt about whether a write took effect.
const (
	BadCommand Code = "BADCOMMAND"
	TryAgain   Code = "TRYAGAIN"
	Unknown    Code = "UNKNOWN"
	TooBig     Code = "TOOBIG"
	NoSpace    Code = "NOSPACE"
	Ahead      Code = "AHEAD"
	Exists     Code = "EXISTS"
	Conflict   Code = "CONFLICT"
	Expired    Code = "EXPIRED"
	Truncated  Code = "TRUNCATED"
	Upgrade    Code = "UPGRADE"
	NoAuth     Code = "NOAUTH"
	WrongPass  Code = "WRONGPASS"
	NoPerm     Code = "NOPERM"
	ExecAbort  Code = "EXECABORT"
	Generic    Code = "ERR"
)

// Error is an error reply: an answer for the client, and no fault of the node's.
type Error struct {
	Code    Code
	Message string
}

// Refuse returns an Error with a formatted message.
func Refuse(code Code, format string, args ...any) *Error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return string(e.Code) + " " + e.Message }

// refusal returns the reply for an error that every replica meets alike, and nil
// for one that is this replica's own.
func refusal(err error) *Error {
	if reply, ok := errors.AsType[*Error](err); ok {
		return reply
	}
	for cause, code := range map[error]Code{
		storage.ErrExists: Exists, storage.ErrAhead: Ahead, storage.ErrTooBig: TooBig,
		storage.ErrOptions: BadCommand, storage.ErrCursor: BadCommand,
	} {
		if errors.Is(err, cause) {
			return &Error{code, err.Error()}
		}
	}
	return nil
}

package storage

import (
	"errors"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
)

// Refusals. The call that returns one has changed nothing.
var (
	// ErrExists means that the log exists with other options.
	ErrExists = errors.New("the log exists with other options")
	// ErrAhead means that a timestamp is further ahead than the log's MaxAhead.
	ErrAhead = errors.New("timestamp is too far ahead of the clock")
	// ErrTooBig means that a key, a value or a transaction is past its limit.
	ErrTooBig = errors.New("too big")
	// ErrOptions means that options or a time to live are out of range.
	ErrOptions = errors.New("bad options")
	// ErrCursor means that no page gave this cursor.
	ErrCursor = errors.New("bad cursor: no page gave it")
	// ErrStalled means that flushes did not make room within Config.StallTimeout.
	ErrStalled = errors.New("writes are waiting for a flush")
	// ErrClosed means that the store is closed.
	ErrClosed = fileset.ErrClosed
)

// Damage. Errors that wrap these name the file.
var (
	// ErrCorrupt reports bytes that no tidelog wrote.
	ErrCorrupt = codec.ErrCorrupt
	// ErrVersion reports a format that this build does not know.
	ErrVersion = codec.ErrVersion
)

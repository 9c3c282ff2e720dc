package storage

import (
	"cmp"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/internal/compaction"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// health says whether a store still works.
type health struct {
	closed   atomic.Bool
	failOnce sync.Once
	failed   chan struct{}
	failure  error
	// whole, in the health of a part of the store, fails along with it.
	whole *health

	// steps counts the dead rows that scans passed over, and the nodes and rows that counts looked at.
	steps atomic.Int64
}

func newHealth(whole *health) *health { return &health{failed: make(chan struct{}), whole: whole} }

func (h *health) err() error {
	if err := h.failedWith(); err != nil || !cmp.Or(h.whole, h).closed.Load() {
		return err
	}
	return ErrClosed
}

func (h *health) failedWith() error {
	select {
	case <-h.failed:
		return h.failure
	default:
		return nil
	}
}

// fail stops the store if err is not nil, and returns err.
func (h *health) fail(err error) error {
	if err != nil {
		h.failOnce.Do(func() {
			h.failure = err
			close(h.failed)
		})
	}
	if h.whole != nil {
		return h.whole.fail(err)
	}
	return err
}

// failIfFatal fails the store for an error that a retry cannot fix, and returns it.
func (h *health) failIfFatal(err error) error {
	if vfs.IsFull(err) || errors.Is(err, compaction.ErrInterrupted) || errors.Is(err, ErrStalled) || errors.Is(err, ErrClosed) {
		return err
	}
	return h.fail(err)
}

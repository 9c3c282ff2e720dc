package session

import (
	"bytes"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/transport/resp"
)

const (
	// Each buffer gets freeBytes, so small commands are served whatever others hold.
	freeBytes = 16 << 10
	// budgetBytes is what all larger buffers share. A quarter of it is kept for those
	// up to modestBytes.
	budgetBytes = 256 << 20
	modestBytes = 256 << 10

	// A batch of pipelined writes is submitted at batchBytes, and a connection reads
	// no further while maxPendingReplies or maxPendingBatches wait to be sent.
	batchBytes        = 256 << 10
	maxPendingReplies = 256 << 10
	maxPendingBatches = 256
	maxNameBytes      = 256
)

var (
	commandLimits = resp.Limits{Args: 2*fsm.MaxEntries + 16, Bytes: fsm.MaxCommandBytes, ArgBytes: maxArgBytes}
	// unauthenticatedLimits leave a client without a token no claim on the budget.
	unauthenticatedLimits = resp.Limits{Args: 64, Bytes: 4 << 10, ArgBytes: maxArgBytes}
)

func maxArgBytes(previous []byte) int {
	if bytes.EqualFold(previous, []byte("AFTER")) {
		return 2 * storage.MaxValueBytes // a cursor can spell out a whole value
	}
	return storage.MaxValueBytes
}

// budget bounds the memory of commands and transactions that are still arriving.
type budget struct{ used atomic.Int64 }

// Resize implements resp.Memory.
func (b *budget) Resize(from, to int) bool {
	growth := int64(max(to-freeBytes, 0) - max(from-freeBytes, 0))
	limit := int64(budgetBytes)
	if to > modestBytes {
		limit -= budgetBytes / 4
	}
	if growth != 0 && b.used.Add(growth) > limit && growth > 0 {
		b.used.Add(-growth)
		return false
	}
	return true
}

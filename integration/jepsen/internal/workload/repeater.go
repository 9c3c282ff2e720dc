package workload

import (
	"errors"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
	"github.com/tidelogdb/tidelog/transport/resp"
)

// repeatWindow is how many seqs back a repeat may reach. The server allows 1,024.
const repeatWindow = 500

// repeater appends to the ledgers under ONCE, and sends old appends again, so that
// repeats meet other nodes, later leaders and restored snapshots.
type repeater struct {
	*plain
	writer string
	sent   []*history.Op  // by seq, from 1
	seqs   map[int]uint64 // by the ID of the first op
}

func (r *repeater) next() (*history.Op, func()) {
	if len(r.sent) > 0 && r.random.IntN(2) == 0 {
		back := r.random.IntN(min(len(r.sent), repeatWindow))
		first := r.sent[len(r.sent)-1-back]
		// A refused write is not repeated, since the checkers expect it to stay absent.
		if first.Outcome != history.Refused {
			return r.workload.generator.repeat(first), func() {}
		}
	}
	return r.workload.generator.next(r.random, appending)
}

func (r *repeater) run(op *history.Op) {
	if r.writer == "" {
		reply, err := r.exchange([]string{"ONCE", "NEW"})
		if err != nil || reply.Kind != resp.ReplyInt {
			setFailure(op, history.Refused, errors.Join(errNotSent, err))
			return
		}
		r.writer = decimal(uint64(reply.Int))
	}
	seq := r.seqs[op.Repeats]
	if op.Repeats == 0 {
		r.sent = append(r.sent, op)
		seq = uint64(len(r.sent))
		r.seqs[op.ID] = seq
	}
	r.runWithPrefix(op, "ONCE", r.writer, decimal(seq))
}

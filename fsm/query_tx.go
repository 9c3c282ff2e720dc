package fsm

import (
	"cmp"
	"fmt"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage"
)

// QueryTx answers an OpExec whose ops are all OnView, from one view of this replica
// and beside the apply loop. It keeps calling pace, whose error ends it. Otherwise it is like Query.
func (m *Machine) QueryTx(c *Command, present storage.Instant, pace func() error) (Reply, error) {
	view, err := m.store.View()
	if err != nil {
		return nil, err
	}
	defer view.Close()
	out := &txRecorder{pace: pace, all: &m.readTxBytes}
	defer out.release()
	out.begin(MaxCommandBytes)
	out.reads = true
	q := query{Command: c, machine: m, view: view, present: max(present, view.Clock()), out: out}
	// A log whose record is damaged reads as missing, and nothing may come of that.
	if err := cmp.Or(readTransaction(q), view.Err()); err != nil {
		return nil, explain(view, err)
	}
	return out.buf, nil
}

func readTransaction(q query) error {
	if q.machine.anyBroken(q.view, q.Watches) {
		q.out.NullArray()
		return nil
	}
	q.out.Array(len(q.Queued))
	var decoder commandDecoder
	for _, encoded := range q.Queued {
		step := q
		var err error
		step.Command, err = decoder.decode(encoded)
		if err != nil {
			return err
		}
		if err := cmp.Or(readQueued(step), q.out.Err()); err != nil {
			return err
		}
	}
	return nil
}

func readQueued(q query) error {
	switch {
	case !q.Op.OnView():
		return fmt.Errorf("command %d needs a Raft entry", q.Op)
	case q.Op == OpExpect:
		q.out.OK()
		return checkExpectation(q.view, q.Command)
	}
	return ops[q.Op].read(q)
}

// txRecorder makes the reply of one QueryTx. All that run at once share the memory that the
// replies of one Raft entry would.
type txRecorder struct {
	recorder
	pace func() error
	// all counts the bytes of them all, and counted this one's part in that.
	all     *atomic.Int64
	counted int
}

func (r *txRecorder) Err() error {
	r.earlier = int(r.all.Add(int64(len(r.buf)-r.counted))) - len(r.buf)
	r.counted = len(r.buf)
	if err := r.recorder.Err(); err != nil {
		return err
	}
	return r.pace()
}

func (r *txRecorder) release() { r.all.Add(-int64(r.counted)) }

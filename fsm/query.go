package fsm

import (
	"fmt"
	"slices"

	"github.com/tidelogdb/tidelog/storage"
)

// query is a read in progress: all that its handler needs.
type query struct {
	*Command
	machine *Machine
	view    *storage.View
	rules   *ruleSet
	// present is the time that StampNow stands for.
	present storage.Instant
	out     Sink
	// budget is nil outside the apply loop.
	budget *budget
}

// Query answers a read from this replica's state. present is the time that OpLast
// counts from, unless the clock is later. A refusal is an *Error, and comes before
// anything is written. A long read keeps calling out.Err, also while it writes nothing.
func (m *Machine) Query(c *Command, present storage.Instant, out Sink) error {
	if !c.Op.Reads() {
		return fmt.Errorf("command %d is not a read", c.Op)
	}
	view, err := m.store.View()
	if err != nil {
		return err
	}
	defer view.Close()
	err = ops[c.Op].read(query{Command: c, machine: m, view: view, rules: m.rules.Load(), present: max(present, view.Clock()), out: out})
	return explain(view, err)
}

// explain turns the error of a read into the damage that caused it, or else into its refusal.
func explain(view *storage.View, err error) error {
	if err == nil {
		return nil
	}
	if failure := view.Err(); failure != nil {
		return failure
	}
	if reply := refusal(err); reply != nil {
		return reply
	}
	return err
}

// NeedsTick reports whether a read shows a cutoff that follows the clock, and the
// clock is behind the present because nothing has been due.
func (m *Machine) NeedsTick(c *Command, present storage.Instant) bool {
	if c.Op == OpExec {
		var decoder commandDecoder
		return slices.ContainsFunc(c.Queued, func(encoded []byte) bool {
			queued, err := decoder.decode(encoded)
			return err == nil && m.NeedsTick(queued, present)
		})
	}
	if !ops[c.Op].showsCutoff {
		return false
	}
	view, err := m.store.View()
	if err != nil {
		return false
	}
	defer view.Close()
	return view.Log(c.Key).Options().Retain > 0 && present-view.Clock() > slotMillis
}

// log returns the log that the command names.
func (q query) log() storage.Log { return q.view.Log(q.Key) }

// logRange returns that log, and the range from the command's From up to its To.
func (q query) logRange() (storage.Log, storage.Range, error) {
	log := q.log()
	options := q.boundOptions(log)
	within, err := q.bounds(&options, q.present)
	return log, within, err
}

func (q query) history() historyView {
	return historyView{View: q.view, state: q.machine.history.Load(), pace: q.out.Err}
}

package fsm

import (
	"sync"

	"github.com/tidelogdb/tidelog/storage"
)

// Tail is a reader's place in the history, for one OpTxTail.
type Tail struct {
	machine  *Machine
	command  *Command
	position storage.TxID
	found    []match
}

// Tail starts at the command's position: a t, StampNow, or StampMin for all that
// is kept.
func (m *Machine) Tail(c *Command) (*Tail, error) {
	view, err := m.store.View()
	if err != nil {
		return nil, err
	}
	defer view.Close()
	t := &Tail{machine: m, command: c, position: storage.TxID(c.From.Bits)}
	gaps := m.history.Load().gaps
	switch last := view.LastTx(); {
	case c.From.Kind == StampNow || c.From.Kind == StampMax:
		t.position = last
	case c.From.Kind == StampMin:
		t.position = gaps.lastBefore(view.OldestTx())
	case c.From.Kind != StampNumber:
		return nil, Refuse(BadCommand, "a position must be a t")
	case gaps.refuseInside(t.position) != nil:
		return nil, gaps.refuseInside(t.position)
	case t.position > last:
		return nil, Refuse(BadCommand, "position %d is in the future; the latest t is %d", t.position, last)
	}
	return t, nil
}

// readTxTail answers without waiting. To wait, use Machine.Tail.
func readTxTail(q query) error {
	tail, err := q.machine.Tail(q.Command)
	if err != nil {
		return err
	}
	if _, err := tail.Poll(); err != nil {
		return err
	}
	return tail.Send(q.out)
}

// Poll moves on through the history, and reports whether it has found anything.
// What it finds is in memory, so a client that stalls keeps no file on disk.
func (t *Tail) Poll() (bool, error) {
	view, err := t.machine.store.View()
	if err != nil {
		return false, err
	}
	defer view.Close()
	h := historyView{View: view, state: t.machine.history.Load()}
	if h.lost(t.position+1, h.OldestTx()) {
		return false, h.truncated()
	}
	if t.command.Limit == 0 {
		return true, nil // waiting would not bring more
	}
	bytes := 0
	for m, err := range h.matches(t.command, t.position+1, h.LastTx()+1) {
		if err != nil {
			return false, err
		}
		t.found = append(t.found, m)
		t.position = m.ID
		bytes += m.bytes
		if uint64(len(t.found)) >= t.command.Limit || bytes >= maxPageBytes {
			return true, nil
		}
	}
	t.position = max(t.position, h.LastTx())
	return len(t.found) > 0, nil
}

// Send writes the position and what was found.
func (t *Tail) Send(out Sink) error {
	out.Array(2)
	out.Number(uint64(t.position))
	out.Array(len(t.found))
	for _, m := range t.found {
		if err := sendTransaction(t.command, m, out); err != nil {
			return err
		}
	}
	return out.Err()
}

// Watch returns a channel that is closed when Poll may find something. The caller
// must call stop, which moves the tail past all that did not match meanwhile.
func (t *Tail) Watch() (changed <-chan struct{}, stop func()) {
	ts := &t.machine.tailers
	w := &tailer{filter: filter{t.command.Key, t.command.Exact}, after: t.position, woken: make(chan struct{})}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if ts.last > w.after {
		close(w.woken)
		return w.woken, func() {}
	}
	ts.add(w)
	return w.woken, func() {
		ts.mu.Lock()
		defer ts.mu.Unlock()
		if ts.remove(w) {
			w.after = max(w.after, ts.last)
		}
		t.position = w.after
	}
}

// touch says that a transaction changed a key.
type touch struct {
	key string
	t   storage.TxID
}

type filter struct {
	key   string
	exact bool
}

type tailer struct {
	filter filter
	after  storage.TxID // nothing up to here is of interest
	woken  chan struct{}
}

// tailers indexes the waiting tailers by their filters, so that a write costs a few
// lookups however many wait for other keys.
type tailers struct {
	mu       sync.Mutex
	last     storage.TxID // the latest that was announced
	waiting  map[filter]map[*tailer]bool
	prefixes map[int]int // how many wait for a prefix of each length
}

func (ts *tailers) add(w *tailer) {
	if ts.waiting == nil {
		ts.waiting = map[filter]map[*tailer]bool{}
		ts.prefixes = map[int]int{}
	}
	if ts.waiting[w.filter] == nil {
		ts.waiting[w.filter] = map[*tailer]bool{}
	}
	ts.waiting[w.filter][w] = true
	if !w.filter.exact {
		ts.prefixes[len(w.filter.key)]++
	}
}

func (ts *tailers) remove(w *tailer) bool {
	set := ts.waiting[w.filter]
	if !set[w] {
		return false
	}
	delete(set, w)
	if len(set) == 0 {
		delete(ts.waiting, w.filter)
	}
	if n := len(w.filter.key); !w.filter.exact {
		ts.prefixes[n]--
		if ts.prefixes[n] == 0 {
			delete(ts.prefixes, n)
		}
	}
	return true
}

// wake announces the transactions up to last, which are published.
func (ts *tailers) wake(touched []touch, last storage.TxID) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.last = last
	if len(ts.waiting) == 0 {
		return
	}
	lengths := make([]int, 0, 16) // a slice is quicker to walk for each key
	for n := range ts.prefixes {
		lengths = append(lengths, n)
	}
	for i := 0; i < len(touched) && len(ts.waiting) > 0; i++ {
		key := touched[i].key
		t := touched[i].t
		ts.wakeFilter(filter{key, true}, t)
		for _, n := range lengths {
			if n <= len(key) {
				ts.wakeFilter(filter{key[:n], false}, t)
			}
		}
	}
}

func (ts *tailers) wakeFilter(f filter, t storage.TxID) {
	for w := range ts.waiting[f] {
		if t > w.after {
			ts.remove(w)
			w.after = t - 1
			close(w.woken)
		}
	}
}

// reset wakes everyone, for a state that was reached without announcements.
func (ts *tailers) reset(last storage.TxID) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for _, set := range ts.waiting {
		for w := range set {
			close(w.woken)
		}
	}
	ts.last = last
	ts.waiting = nil
	ts.prefixes = nil
}

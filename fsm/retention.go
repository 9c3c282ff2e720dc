package fsm

import (
	"math"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

const (
	defaultRetention    = 24 * time.Hour
	defaultHistoryBytes = 4 << 30
)

// HistorySettings are the replicated limits on the history.
type HistorySettings struct {
	Retention time.Duration // storage.NoExpiry for ever, and 0 for no history
	MaxBytes  uint64        // 0 for no cap
}

// historyState is immutable. It is replaced before the batch that changed it is
// published, so it is never older than a view taken earlier.
type historyState struct {
	HistorySettings
	discarded storage.Instant // of the latest transaction that is no longer kept
	// capSet says that an operator has set MaxBytes since version 2, if only to its default.
	capSet bool
	gaps   gaps
}

// HistorySettings returns the settings as of this replica's state.
func (m *Machine) HistorySettings() HistorySettings { return m.history.Load().HistorySettings }

func (m *Machine) editHistory(edit func(*historyState)) {
	h := *m.history.Load()
	edit(&h)
	m.history.Store(&h)
}

func (h *historyState) append(buf []byte) []byte {
	return codec.AppendUints(appendDuration(buf, h.Retention), h.MaxBytes, uint64(h.discarded))
}

func decodeHistoryState(d *codec.Decoder) *historyState {
	return &historyState{HistorySettings: HistorySettings{decodeDuration(d), d.Uint()}, discarded: storage.Instant(d.Uint())}
}

// endTx ends the transaction. While the history is off that discards it as well,
// which must be noted before a later command of the entry turns the history on.
func (a *applier) endTx() storage.TxID {
	view := a.batch.View()
	before := view.LastTx()
	t := a.batch.EndTx()
	if t > before && view.OldestTx() > t && a.machine.history.Load().discarded != view.Clock() {
		a.machine.editHistory(func(h *historyState) { h.discarded = view.Clock() })
	}
	return t
}

func (a *applier) setHistoryMaxBytes(c *Command) error {
	a.machine.editHistory(func(h *historyState) {
		h.MaxBytes = c.N
		h.capSet = a.machine.Version() >= version2
	})
	return nil
}

func (a *applier) setHistoryRetention(c *Command) error {
	if c.TTL == 0 {
		if err := a.discardHistory(a.batch.View().LastTx() + 1); err != nil {
			return err
		}
	}
	a.batch.RecordHistory(c.TTL != 0)
	a.machine.editHistory(func(h *historyState) { h.Retention = c.TTL })
	return nil
}

func (a *applier) expireHistory(c *Command) error {
	view := a.batch.View()
	if c.To.Kind == StampNumber && c.To.Bits > uint64(view.LastTx())+1 {
		return Refuse(BadCommand, "t %d is in the future; the latest is %d", c.To.Bits, view.LastTx())
	}
	before, err := historyView{View: view, state: a.machine.history.Load()}.locate(c.To)
	if err != nil {
		return err
	}
	return a.discardHistory(before)
}

// trimHistory is an operator's, who may be erasing values. So it also drops the
// replies under ONCE that hold any.
func (a *applier) trimHistory(c *Command) error {
	if err := a.expireHistory(c); err != nil {
		return err
	}
	a.machine.writers.forgetValues()
	return nil
}

func (a *applier) discardHistory(before storage.TxID) error {
	view := a.batch.View()
	if t := a.machine.history.Load().gaps.lastBefore(before); t >= view.OldestTx() {
		last, _, err := first(view.History(t, math.MinInt64))
		if err != nil {
			return err
		}
		a.machine.editHistory(func(h *historyState) { h.discarded = last.Instant })
	}
	a.batch.TrimHistory(before)
	return nil
}

// HistoryExpiry returns the command that discards the history that is past its
// age or size at the given time, or nil if there is none. Sizes differ between
// replicas, which is why the leader decides and the log carries the result.
func (m *Machine) HistoryExpiry(now storage.Instant) (*Command, error) {
	view, err := m.store.View()
	if err != nil {
		return nil, err
	}
	defer view.Close()
	h := historyView{View: view, state: m.history.Load()}
	byAge := view.OldestTx()
	bySize := view.OldestTx()
	if h.state.Retention > 0 {
		byAge, err = h.locate(Stamp{StampInstant, uint64(int64(now) - h.state.Retention.Milliseconds())})
	}
	if err == nil && h.state.MaxBytes > 0 {
		bySize, err = view.HistoryWithin(int64(min(h.state.MaxBytes, math.MaxInt64)))
	}
	if before := max(byAge, bySize); err == nil && before > view.OldestTx() {
		return &Command{Op: OpExpireHistory, To: Stamp{Bits: uint64(before)}}, nil
	}
	return nil, err
}

// FitHistory returns the command that discards the oldest history until about so many bytes
// are left. It is nil if there are no more, or if an operator has set a cap or keeps all.
func (m *Machine) FitHistory(bytes int64) (*Command, error) {
	h := m.history.Load()
	if h.capSet || h.MaxBytes != defaultHistoryBytes || h.Retention == storage.NoExpiry {
		return nil, nil
	}
	view, err := m.store.View()
	if err != nil {
		return nil, err
	}
	defer view.Close()
	before, err := view.HistoryWithin(bytes)
	if err != nil || before <= view.OldestTx() {
		return nil, err
	}
	return &Command{Op: OpExpireHistory, To: Stamp{Bits: uint64(before)}}, nil
}

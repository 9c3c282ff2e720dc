package fsm

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// Machine is the replicated state: the logs in a store, and what is kept beside
// them. Apply, Snapshot and Restore are for one goroutine; the rest is for any.
type Machine struct {
	store *storage.Store

	// The state that is not in the store. Snapshots carry it.
	version atomic.Uint32
	history atomic.Pointer[historyState]
	rules   atomic.Pointer[ruleSet]
	drops   atomic.Pointer[drops]
	writers writers
	due     schedule

	nextDue atomic.Int64
	tailers tailers
	pins    pins
	// readTxBytes counts the replies that QueryTx is building.
	readTxBytes atomic.Int64
	applier     applier
	failure     error // of an entry that may be half applied
}

// New returns the machine of a store, which stays the caller's to close. To go on
// from an earlier state, call Restore, or Resume unless the store is empty.
func New(store *storage.Store) *Machine {
	m := &Machine{store: store}
	m.version.Store(uint32(version1))
	m.rules.Store(new(ruleSet))
	m.drops.Store(new(drops))
	m.history.Store(&historyState{HistorySettings: HistorySettings{defaultRetention, defaultHistoryBytes}})
	m.nextDue.Store(int64(storage.Never))
	m.applier.machine = m
	return m
}

// Apply runs the commands of an entry that EncodeEntry made, and returns a reply
// for each. After storage.ErrStalled nothing has happened, and the caller tries
// again. After any other error this replica must stop: the machine then takes no
// more entries and gives no snapshot.
func (m *Machine) Apply(entry []byte) (replies []Reply, err error) {
	if m.failure != nil {
		return nil, m.failure
	}
	batch, err := m.store.Begin()
	if err != nil {
		return nil, err
	}
	defer batch.Close()
	replies, m.failure = m.apply(batch, entry)
	return replies, m.failure
}

func (m *Machine) apply(batch *storage.Batch, entry []byte) ([]Reply, error) {
	a := &m.applier
	stamp, commands, err := decodeEntry(entry, a.scratch)
	if err != nil {
		return nil, fmt.Errorf("decode entry: %w", err)
	}
	a.batch = batch
	a.scratch = commands
	a.touched = a.touched[:0]
	a.out.earlier = 0
	a.repeated = 0
	a.scans = 0
	a.budget = budget{}
	a.rules = m.rules.Load()
	batch.SetDefaults(a.defaults)
	batch.Advance(stamp)
	// An entry is as a rule much like the one before it.
	replies := make([]Reply, 0, min(a.lastReplies, maxGuessedReplies))
	a.out.buf = make([]byte, 0, cap(replies)*usualReplyBytes)
	d := codec.NewDecoder(commands)
	for d.Len() > 0 {
		command, err := a.commands.decode(d.Bytes())
		if err := errors.Join(err, d.Err()); err != nil {
			return nil, fmt.Errorf("decode command: %w", err)
		}
		reply, err := a.run(command)
		if err != nil {
			return nil, err
		}
		replies = append(replies, reply)
	}
	last := batch.EndTx()
	now := batch.View().Clock()
	a.publish()
	m.due.pass(now)
	m.nextDue.Store(int64(m.due.next()))
	m.tailers.wake(a.touched, last)
	a.lastReplies = len(replies)
	a.release()
	return replies, nil
}

// NextDue returns when the clock must next be moved for an entry to expire or fall
// below its cutoff on time, or storage.Never.
func (m *Machine) NextDue() storage.Instant { return storage.Instant(m.nextDue.Load()) }

// Position returns the latest transaction and the clock.
func (m *Machine) Position() (storage.TxID, storage.Instant, error) {
	view, err := m.store.View()
	if err != nil {
		return 0, 0, err
	}
	defer view.Close()
	return view.LastTx(), view.Clock(), nil
}

package fsm

import (
	"fmt"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

const stateMagic = "TLSM"

// Snapshot is the machine's state between two entries. It must be closed.
type Snapshot struct {
	checkpoint *storage.Checkpoint
	state      []byte
}

// Snapshot marks the present state, without any I/O.
func (m *Machine) Snapshot() (*Snapshot, error) {
	if m.failure != nil {
		return nil, m.failure
	}
	checkpoint, err := m.store.Checkpoint()
	if err != nil {
		return nil, err
	}
	return &Snapshot{checkpoint, m.sideState().encode()}, nil
}

// Save makes dir an image of the state, by hard links.
func (s *Snapshot) Save(dir string) error { return s.checkpoint.Save(dir, s.state) }

// Close lets go of the snapshot's files. A saved image stays.
func (s *Snapshot) Close() { s.checkpoint.Close() }

// Restore replaces the machine's state with an image of a Snapshot.
func (m *Machine) Restore(image *storage.Image) error { return m.adopt(image, m.store.Restore) }

// Resume is Restore for a new machine whose store was opened from Image.Link, and
// so holds the image's data already.
func (m *Machine) Resume(image *storage.Image) error {
	return m.adopt(image, func(*storage.Image) error { return nil })
}

func (m *Machine) adopt(image *storage.Image, restoreData func(*storage.Image) error) error {
	state, err := decodeSideState(image.Meta())
	if err != nil {
		return err
	}
	before := m.history.Swap(state.history)
	if err := restoreData(image); err != nil {
		m.history.Store(before)
		return err
	}
	m.writers = state.writers
	m.drops = state.drops
	m.due = state.due
	m.nextDue.Store(int64(m.due.next()))
	m.tailers.reset(image.LastTx())
	return nil
}

// VoidWriters makes an image forget all ONCE writers. A cluster founded from it
// may lack writes that were acknowledged, so it must not vouch for any retry.
func VoidWriters(image *storage.Image) error {
	state, err := decodeSideState(image.Meta())
	if err != nil {
		return err
	}
	state.writers = writers{}
	return image.SetMeta(state.encode())
}

// sideState is the replicated state that the store does not hold.
type sideState struct {
	history *historyState
	due     schedule
	drops   drops
	writers writers
}

func (m *Machine) sideState() sideState {
	return sideState{m.history.Load(), m.due, m.drops, m.writers}
}

func (s sideState) encode() []byte {
	// The header's version is the cluster's: the one that its leader writes entries in.
	buf := codec.AppendHeader(nil, stateMagic)
	buf = s.drops.append(s.due.append(s.history.append(buf)))
	return codec.Seal(s.writers.append(buf), 0)
}

func decodeSideState(data []byte) (s sideState, err error) {
	body, err := codec.Unwrap(data, stateMagic)
	if err == nil {
		d := codec.NewDecoder(body)
		s = sideState{decodeHistoryState(d), decodeSchedule(d), decodeDrops(d), decodeWriters(d)}
		err = d.Finish()
	}
	if err != nil {
		return s, fmt.Errorf("state of the machine: %w", err)
	}
	return s, nil
}

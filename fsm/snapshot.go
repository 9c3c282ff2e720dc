package fsm

import (
	"fmt"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// stateFormat returns the format of a sideState at a cluster version. It has that
// version, so that every member can read it.
func stateFormat(version Version) codec.Format {
	return codec.Format{Magic: "TLSM", Version: uint32(version)}
}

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
	// As in applier.publish, these go before the data.
	history := m.history.Swap(state.history)
	rules := m.rules.Swap(state.rules)
	drops := m.drops.Swap(state.drops)
	if err := restoreData(image); err != nil {
		m.history.Store(history)
		m.rules.Store(rules)
		m.drops.Store(drops)
		return err
	}
	m.version.Store(uint32(state.version))
	m.writers = state.writers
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
	version Version
	history *historyState
	due     schedule
	drops   *drops
	writers writers
	rules   *ruleSet
}

func (m *Machine) sideState() sideState {
	return sideState{
		version: m.Version(), history: m.history.Load(), due: m.due, drops: m.drops.Load(), writers: m.writers, rules: m.rules.Load(),
	}
}

func (s sideState) encode() []byte {
	buf := stateFormat(s.version).AppendHeader(nil)
	buf = s.history.append(buf)
	buf = s.due.append(buf)
	buf = s.drops.append(buf)
	buf = s.writers.append(buf)
	if s.version >= version2 {
		buf = s.rules.append(buf)
		buf = codec.AppendBool(buf, s.history.capSet)
		buf = s.history.gaps.append(buf)
	}
	return codec.Seal(buf, 0)
}

func decodeSideState(data []byte) (sideState, error) {
	body, version, err := stateFormat(LatestVersion()).Unwrap(data)
	if err != nil {
		return sideState{}, fmt.Errorf("state of the machine: %w", err)
	}
	d := codec.NewDecoder(body)
	s := sideState{version: Version(version), rules: new(ruleSet)}
	s.history = decodeHistoryState(d)
	s.due = decodeSchedule(d)
	s.drops = decodeDrops(d)
	s.writers = decodeWriters(d)
	if s.version >= version2 {
		s.rules = decodeRules(d)
		s.history.capSet = d.Bool()
		s.history.gaps = decodeGaps(d)
	}
	if err := d.Finish(); err != nil {
		return sideState{}, fmt.Errorf("state of the machine: %w", err)
	}
	return s, nil
}

package logstore

import (
	"errors"
	"testing"

	"github.com/hashicorp/raft"
)

func TestOnlyALeadersOwnCommandsOverlap(t *testing.T) {
	members := func(index uint64) *raft.Log { return &raft.Log{Index: index, Term: 1, Type: raft.LogConfiguration} }
	store := func(s *Store, entry *raft.Log) { must(t, s.StoreLog(entry)) }
	large := &raft.Log{Index: 1, Term: 1, Data: make([]byte, maxUnsyncedBytes)}
	for name, c := range map[string]struct {
		prepare func(*Store)
		next    *raft.Log
		want    bool
	}{
		"a leader":                 {func(s *Store) { s.Overlap(1, 0) }, command(1, 1, 0), true},
		"a follower":               {func(*Store) {}, command(1, 1, 0), false},
		"a change of members":      {func(s *Store) { s.Overlap(1, 0) }, members(1), false},
		"another leader's command": {func(s *Store) { s.Overlap(1, 0) }, command(1, 2, 0), false},
		"too many bytes":           {func(s *Store) { s.Overlap(1, 0) }, large, false},
		"after a change": {func(s *Store) {
			s.Overlap(1, 0)
			store(s, members(1))
		}, command(2, 1, 0), false},
		"a change not yet applied": {func(s *Store) {
			store(s, members(1))
			s.Overlap(1, 0)
		}, command(2, 1, 0), false},
		"a change applied": {func(s *Store) {
			store(s, members(1))
			s.Overlap(1, 1)
		}, command(2, 1, 0), true},
		// The next leader may well send this node more entries of its own old term.
		"after the term": {func(s *Store) {
			s.Overlap(1, 0)
			must(t, s.RaiseTerm(2))
		}, command(1, 1, 0), false},
		"allowed a bit late": {func(s *Store) {
			must(t, s.RaiseTerm(2))
			s.Overlap(1, 0)
		}, command(1, 1, 0), false},
	} {
		s := newStore(t)
		c.prepare(s)
		seal(c.next)
		if got, err := s.enqueue([]*raft.Log{c.next}); err != nil || got != c.want {
			t.Errorf("%s: overlap is %v, want %v (%v)", name, got, c.want, err)
		}
	}
}

// unsynced returns a leader's store with one entry that nothing will sync by itself.
func unsynced(t *testing.T) (*Store, *raft.Log) {
	s := newStore(t)
	entry := command(1, 1, 0)
	seal(entry)
	s.Overlap(1, 0)
	_, err := s.enqueue([]*raft.Log{entry})
	must(t, err)
	return s, entry
}

func TestUnsyncedEntryIsReadButNeverPromised(t *testing.T) {
	s, entry := unsynced(t)
	must(t, s.Truncate(1))
	must(t, (&model{term: 1, entries: []*raft.Log{entry}}).compare(s))
	s.Interrupt()
	if err := s.AwaitDurable(1); !errors.Is(err, errClosed) {
		t.Errorf("waiting for an entry that was never synced gave %v", err)
	}
	must(t, (&model{term: 1}).compare(reopen(t, s)))
}

func TestNewTermSyncsTheLogFirst(t *testing.T) {
	s, entry := unsynced(t)
	must(t, s.SetUint64([]byte(termKey), 2))
	must(t, (&model{term: 2, entries: []*raft.Log{entry}}).compare(reopen(t, s)))
}

func TestOverwrittenEntryDoesNotComeBack(t *testing.T) {
	s, _ := unsynced(t)
	must(t, s.DeleteRange(1, 1))
	must(t, s.AwaitDurable(1)) // for a sender of the old term, which must not hang
	must(t, s.sync())
	must(t, (&model{term: 1}).compare(reopen(t, s)))
}

func TestLeaderAppendsWhileItsDiskIsBusy(t *testing.T) {
	s := newStore(t)
	m := &model{term: 1, entries: []*raft.Log{command(1, 1, 0), command(2, 1, 0)}}
	s.Overlap(1, 0)
	s.startWriting()
	err := s.StoreLogs(m.entries)
	stuck := s.Stuck()
	s.stopWriting()
	if err != nil || stuck == 0 {
		t.Errorf("the append gave %v, with the disk busy for %v", err, stuck)
	}
	must(t, s.AwaitDurable(2))
	must(t, m.compare(reopen(t, s)))
}

package logstore

import (
	"encoding/binary"
	"fmt"
	"runtime"

	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tidelogdb/tidelog/storage/codec"
)

// stableFormat is the format of the term and of the vote.
var stableFormat = codec.Format{Magic: "TLRL", Version: 1}

const (
	termKey = "CurrentTerm"
	// voteKey holds what Raft knows as voteTermKey and candidateKey.
	voteKey      = "Vote"
	voteTermKey  = "LastVoteTerm"
	candidateKey = "LastVoteCand"
)

// stableKeys are all written when the file is created, so a missing one is damage
// and never taken for a vote that was not cast.
var stableKeys = []string{termKey, voteKey}

func writeValue(file *raftboltdb.BoltStore, key string, value []byte) error {
	return file.Set([]byte(key), stableFormat.Wrap(value))
}

func readValue(file *raftboltdb.BoltStore, key string) ([]byte, error) {
	value, err := file.Get([]byte(key))
	if err == nil {
		value, _, err = stableFormat.Unwrap(value)
	}
	if err != nil {
		return nil, fmt.Errorf("value of %s: %w", key, err)
	}
	return value, nil
}

func asUint64(value []byte) uint64 {
	if len(value) != 8 {
		return 0
	}
	return binary.BigEndian.Uint64(value)
}

// Set implements raft.StableStore. Raft panics on an error here, and must not go on
// as if it had voted, so a store that has failed ends the calling goroutine.
//
// Raft sets a vote's term and then its candidate. A crash in between would give the
// new term's vote to the last candidate, whatever its log, so they are written as one.
func (s *Store) Set(key, value []byte) error {
	var err error
	switch string(key) {
	case termKey:
		err = s.set(termKey, value)
	case voteTermKey:
		s.voteTerm.Store(asUint64(value))
	case candidateKey:
		vote := binary.BigEndian.AppendUint64(nil, s.voteTerm.Load())
		vote = append(vote, value...)
		err = s.set(voteKey, vote)
	default:
		return fmt.Errorf("unknown key %q", key)
	}
	if err != nil {
		runtime.Goexit()
	}
	return nil
}

func (s *Store) set(key string, value []byte) error {
	s.startWriting()
	defer s.stopWriting()
	s.mu.Lock()
	unchanged := key == termKey && asUint64(value) == s.term
	if key == termKey && !unchanged {
		s.term = asUint64(value)
		s.overlapTerm = 0
	}
	s.mu.Unlock()
	// A vote is cast by comparing whole logs, so every entry must be synced first.
	if err := s.syncLocked(); err != nil || unchanged {
		return err
	}
	s.transactionMu.Lock()
	defer s.transactionMu.Unlock()
	return s.commit(func() error { return writeValue(s.file, key, value) })
}

// Get implements raft.StableStore. A key that was never set has a nil value.
func (s *Store) Get(key []byte) ([]byte, error) {
	if string(key) == termKey {
		return s.get(termKey)
	}
	vote, err := s.get(voteKey)
	switch {
	case string(key) != voteTermKey && string(key) != candidateKey:
		return nil, fmt.Errorf("unknown key %q", key)
	case len(vote) < 8:
		return nil, err
	case string(key) == voteTermKey:
		return vote[:8], nil
	}
	return vote[8:], nil
}

func (s *Store) get(key string) (value []byte, err error) {
	s.fileMu.RLock()
	defer s.fileMu.RUnlock()
	err = guardRead(s.config.Path, func() error {
		value, err = readValue(s.file, key)
		return err
	})
	if err != nil {
		return nil, s.fail(err)
	}
	return value, nil
}

// SetUint64 implements raft.StableStore.
func (s *Store) SetUint64(key []byte, value uint64) error {
	return s.Set(key, binary.BigEndian.AppendUint64(nil, value))
}

// GetUint64 implements raft.StableStore.
func (s *Store) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	return asUint64(value), err
}

// Term returns the current term.
func (s *Store) Term() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.term
}

// RaiseTerm makes the current term at least term. It is for use before Raft runs.
func (s *Store) RaiseTerm(term uint64) error {
	return s.set(termKey, binary.BigEndian.AppendUint64(nil, max(term, s.Term())))
}

// Package history is the record of one run: what clients asked and were told, and
// what the cluster held in the end.
package history

import (
	"fmt"
	"strings"
	"time"
)

// The prefix of a key says how it is used. No value is ever inserted twice, but by
// an Op that repeats another.
const (
	// GroupPrefix starts the keys "g/NUMBER/NAME", which see every kind of Step. An
	// Op stays within one group, so that each can be checked alone.
	GroupPrefix = "g/"
	// ExpiringPrefix starts the keys whose entries have a TTL, and are never deleted.
	ExpiringPrefix = "ttl/"
	// LedgerPrefix starts the keys that only grow. They keep duplicates, so a write
	// that runs twice shows.
	LedgerPrefix = "ledger/"
	// RoomPrefix starts the keys of many small logs, which also get dropped and limited in
	// length. An Op that touches one touches no other kind of key.
	RoomPrefix = "room/"
)

// IsRoom reports whether a key has the RoomPrefix.
func IsRoom(key string) bool { return strings.HasPrefix(key, RoomPrefix) }

// Group returns the group of a key, or "" if it is in none.
func Group(key string) string {
	if !strings.HasPrefix(key, GroupPrefix) {
		return ""
	}
	return key[:strings.LastIndexByte(key, '/')]
}

// Entry is an entry of a log.
type Entry struct {
	TS    uint64
	Value string
}

// Kind is a command, or a change in the journal.
type Kind string

// The kinds of Step, with the fields that they use and those of their Result.
const (
	Add    Kind = "add"    // Entry, TTL; T, Added
	Delete Kind = "delete" // From, To
	TrimAt Kind = "trimat" // To
	Trim   Kind = "trim"   // N
	Drop   Kind = "drop"
	MaxLen Kind = "maxlen" // N
	Expect Kind = "expect" // N, a version
	Read   Kind = "read"   // Entries
	Info   Kind = "info"   // Size, Cutoff, Version
	Now    Kind = "now"    // T
)

// Step is one command.
type Step struct {
	Kind     Kind
	Key      string        `json:",omitzero"`
	Entry    Entry         `json:",omitzero"`
	TTL      time.Duration `json:",omitzero"`
	From, To uint64        `json:",omitzero"`
	N        uint64        `json:",omitzero"`
	Result   Result        `json:",omitzero"`
}

// Result is the reply to a Step of an Op that is OK.
type Result struct {
	T, Added              uint64  `json:",omitzero"`
	Size, Cutoff, Version uint64  `json:",omitzero"`
	Entries               []Entry `json:",omitzero"`
}

// Writes reports whether the step can change a log.
func (s Step) Writes() bool {
	return s.Kind == Add || s.Kind == Delete || s.Kind == TrimAt || s.Kind == Trim || s.Kind == Drop || s.Kind == MaxLen
}

func (s Step) String() string {
	switch r := s.Result; s.Kind {
	case Add:
		return fmt.Sprintf("add %s %d %.12s: t %d, added %d", s.Key, s.Entry.TS, s.Entry.Value, r.T, r.Added)
	case Delete:
		return fmt.Sprintf("delete %s [%d, %d)", s.Key, s.From, s.To)
	case TrimAt:
		return fmt.Sprintf("trimat %s %d", s.Key, s.To)
	case Read:
		return fmt.Sprintf("read %s: %v", s.Key, r.Entries)
	case Info:
		return fmt.Sprintf("info %s: size %d, cutoff %d, version %d", s.Key, r.Size, r.Cutoff, r.Version)
	case Now:
		return fmt.Sprintf("now: t %d", r.T)
	}
	return fmt.Sprintf("%s %s %d", s.Kind, s.Key, s.N)
}

// Outcome is what a client learned of an Op.
type Outcome string

// The outcomes.
const (
	OK       Outcome = "ok"
	Conflict Outcome = "conflict" // an Expect failed, and nothing was written
	Refused  Outcome = "refused"  // nothing was written, and nothing learned
	Unknown  Outcome = "unknown"  // it may take effect at any time after its call
)

// Op is one command, or a transaction of several.
type Op struct {
	ID, Process int
	// Via is the node that was asked, or the kind of client that chose one.
	Via   string
	Steps []Step
	// Stale and Behind say that the command has the option STALE or BEHIND.
	Stale, Behind bool `json:",omitzero"`
	// Repeats is the ID of an Op that had the same ONCE id and seq.
	Repeats int `json:",omitzero"`
	// Call and Return count from History.Start.
	Call, Return time.Duration
	Outcome      Outcome
	Error        string `json:",omitzero"`
}

// Writes reports whether any step can change a log.
func (op *Op) Writes() bool {
	for _, s := range op.Steps {
		if s.Writes() {
			return true
		}
	}
	return false
}

// T returns the transaction number in the replies, if there is one.
func (op *Op) T() (t uint64, told bool) {
	for _, s := range op.Steps {
		if op.Outcome == OK && (s.Kind == Add || s.Kind == Now) {
			return s.Result.T, true
		}
	}
	return 0, false
}

func (op *Op) String() string {
	return fmt.Sprintf("op %d via %s (%v to %v, %s) %v", op.ID, op.Via,
		op.Call.Round(time.Microsecond), op.Return.Round(time.Microsecond), op.Outcome, op.Steps)
}

// Change is an effect of a transaction: Add, Delete, TrimAt or Drop, with a Step's
// fields, or a change of options, without any.
type Change struct {
	Kind          Kind
	Key           string
	Entry         Entry  `json:",omitzero"`
	From, To      uint64 `json:",omitzero"`
	ExpiresMillis int64  `json:",omitzero"`
}

// Tx is a transaction as the cluster's history has it, without the creation of logs.
type Tx struct {
	T             uint64
	InstantMillis int64
	Changes       []Change
}

// Tail is what one reader of the history was sent, from its start.
type Tail struct {
	Via, Prefix string
	Txs         []Tx
	// Error is why it ended early.
	Error string `json:",omitzero"`
}

// Log is the contents of a log.
type Log struct {
	Entries []Entry
	Cutoff  uint64
}

// Replica is what one node held after the last Op, when all was healed and idle.
type Replica struct {
	Name string
	Logs map[string]Log
	// JournalSum is a hash of its history, and Digest its own sum of all its state.
	JournalSum, Digest string
}

// Event is something that was done to the cluster.
type Event struct {
	At   time.Duration
	What string
}

// History is a whole run.
type History struct {
	Start  time.Time
	Events []Event
	Ops    []*Op
	Tails  []Tail
	// Journal is the cluster's own history in the end: Journal[i] has the t i+1.
	Journal  []Tx
	Replicas []Replica
}

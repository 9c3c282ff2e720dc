package check

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

// log is the model of one log. It is never changed in place.
type log history.Log

func compareEntries(a, b history.Entry) int {
	return cmp.Or(cmp.Compare(a.TS, b.TS), cmp.Compare(a.Value, b.Value))
}

// effect returns the change that a step makes, if it makes one.
func (l log) effect(s history.Step) (history.Change, bool) {
	switch s.Kind {
	case history.Add:
		return history.Change{Kind: s.Kind, Key: s.Key, Entry: s.Entry}, s.Entry.TS >= l.Cutoff && !slices.Contains(l.Entries, s.Entry)
	case history.Delete:
		return history.Change{Kind: s.Kind, Key: s.Key, From: s.From, To: s.To}, slices.ContainsFunc(l.Entries, within(s.From, s.To))
	case history.TrimAt:
		return history.Change{Kind: s.Kind, Key: s.Key, To: s.To}, s.To > l.Cutoff
	case history.Trim:
		if older := len(l.Entries) - int(s.N); older >= 0 {
			return l.effect(history.Step{Kind: history.TrimAt, Key: s.Key, To: l.Entries[older].TS})
		}
	}
	return history.Change{}, false
}

func within(from, to uint64) func(history.Entry) bool {
	return func(e history.Entry) bool { return from <= e.TS && e.TS < to }
}

func (l log) after(c history.Change) log {
	if c.Kind == history.Drop {
		return log{}
	}
	entries := slices.Clone(l.Entries)
	if c.Kind == history.Add {
		at, _ := slices.BinarySearchFunc(entries, c.Entry, compareEntries)
		return log{slices.Insert(entries, at, c.Entry), l.Cutoff}
	}
	if c.Kind == history.TrimAt {
		l.Cutoff = c.To
	}
	return log{slices.DeleteFunc(entries, within(c.From, c.To)), l.Cutoff}
}

// explains reports whether a step's result, versions aside, is what it gets from l.
func (l log) explains(s history.Step) bool {
	switch r := s.Result; s.Kind {
	case history.Add:
		_, adds := l.effect(s)
		return adds && r.Added == 1 || !adds && r.Added == 0
	case history.Read:
		return slices.Equal(r.Entries, l.Entries)
	case history.Info:
		return r.Size == uint64(len(l.Entries)) && r.Cutoff == l.Cutoff
	}
	return true
}

func (l log) equal(other log) bool {
	return l.Cutoff == other.Cutoff && slices.Equal(l.Entries, other.Entries)
}

func (l log) String() string {
	return fmt.Sprintf("cutoff %d, %d entries %v", l.Cutoff, len(l.Entries), l.Entries)
}

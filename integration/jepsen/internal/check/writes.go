package check

import (
	"reflect"
	"strings"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

// inserted counts each value in the journal.
func inserted(h *history.History) map[string]int {
	counts := map[string]int{}
	for _, tx := range h.Journal {
		for _, c := range tx.Changes {
			if c.Kind == history.Add {
				counts[c.Entry.Value]++
			}
		}
	}
	return counts
}

// held counts each value on a replica.
func held(r history.Replica) map[string]int {
	counts := map[string]int{}
	for _, l := range r.Logs {
		for _, e := range l.Entries {
			counts[e.Value]++
		}
	}
	return counts
}

// acknowledgedOnce also checks that a write of any other outcome is present at most once.
func acknowledgedOnce(h *history.History, f *findings) {
	count := func(where, prefix string, counts map[string]int) {
		steps(h, history.Add, func(op *history.Op, s history.Step) {
			n := counts[s.Entry.Value]
			if n > 1 || n == 0 && op.Outcome == history.OK && s.Result.Added > 0 && strings.HasPrefix(s.Key, prefix) {
				f.addf("%s has %d of the entry from %v", where, n, op)
			}
		})
	}
	count("the journal", "", inserted(h))
	for _, r := range h.Replicas {
		count(r.Name, history.LedgerPrefix, held(r)) // deletes and expiry remove entries from the other logs
	}
}

// refusedAbsent looks for inserts. A refused delete that took effect is a
// transaction that serializable finds no author for.
func refusedAbsent(h *history.History, f *findings) {
	seen := inserted(h)
	for _, r := range h.Replicas {
		for value := range held(r) {
			seen[value]++
		}
	}
	steps(h, history.Read, func(_ *history.Op, s history.Step) {
		for _, e := range s.Result.Entries {
			seen[e.Value]++
		}
	})
	steps(h, history.Add, func(op *history.Op, s history.Step) {
		if (op.Outcome == history.Refused || op.Outcome == history.Conflict) && op.Repeats == 0 && seen[s.Entry.Value] > 0 {
			f.addf("%v took effect after %q", op, op.Error)
		}
	})
}

func repeatsAgree(h *history.History, f *findings) {
	answered := map[int]*history.Op{}
	for _, op := range h.Ops {
		id := op.ID
		if op.Repeats != 0 {
			id = op.Repeats
		}
		switch first := answered[id]; {
		case strings.Contains(op.Error, "EXPIRED"): // a run stays far within the limits of ONCE
			f.addf("the writer of %v was forgotten: %s", op, op.Error)
		case op.Outcome != history.OK:
		case first == nil:
			answered[id] = op
		case !reflect.DeepEqual(first.Steps, op.Steps):
			f.addf("%v repeats %v", op, first)
		}
	}
}

func errorsExpected(h *history.History, f *findings) {
	for _, op := range h.Ops {
		for _, code := range []string{"BADCOMMAND", "TOOBIG", "AHEAD", "EXISTS", "TRUNCATED", "NOAUTH", "NOPERM"} {
			if strings.Contains(op.Error, code) {
				f.addf("%v got %s", op, op.Error)
			}
		}
	}
}

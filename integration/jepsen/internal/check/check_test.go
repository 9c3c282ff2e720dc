package check

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

const (
	keyA       = "g/0/a"
	keyB       = "g/0/b"
	otherGroup = "g/1/a"
	expiring   = "ttl/0"
	ledger     = "ledger/0"
	room       = "room/0"
)

var (
	x     = history.Entry{TS: 5, Value: "x"}
	y     = history.Entry{TS: 9, Value: "y"}
	z     = history.Entry{TS: 1, Value: "z"}
	post  = history.Entry{TS: 4, Value: "post"}
	brief = history.Entry{TS: 1, Value: "brief"}
)

func add(key string, e history.Entry, t uint64) history.Step {
	return history.Step{Kind: history.Add, Key: key, Entry: e, Result: history.Result{T: t, Added: 1}}
}

func read(key string, entries ...history.Entry) history.Step {
	return history.Step{Kind: history.Read, Key: key, Result: history.Result{Entries: entries}}
}

// appendOp adds an op that follows all others: the nth is called at n seconds.
func appendOp(h *history.History, outcome history.Outcome, steps ...history.Step) *history.Op {
	id := len(h.Ops) + 1
	op := &history.Op{ID: id, Steps: steps, Outcome: outcome, Call: time.Duration(id) * time.Second}
	op.Return = op.Call + time.Millisecond
	h.Ops = append(h.Ops, op)
	return op
}

// sound returns a history that keeps every guarantee.
func sound() *history.History {
	h := &history.History{Start: time.UnixMilli(0), Events: []history.Event{{At: time.Minute}}}
	commit := func(outcome history.Outcome, steps ...history.Step) {
		op := appendOp(h, outcome, steps...)
		tx := history.Tx{T: uint64(len(h.Journal) + 1), InstantMillis: op.Call.Milliseconds()}
		for _, s := range steps {
			c := history.Change{Kind: s.Kind, Key: s.Key, Entry: s.Entry, From: s.From, To: s.To}
			if s.TTL > 0 {
				c.ExpiresMillis = (op.Call + s.TTL).Milliseconds()
			}
			tx.Changes = append(tx.Changes, c)
		}
		h.Journal = append(h.Journal, tx)
	}
	withTTL := add(expiring, brief, 2)
	withTTL.TTL = 3 * time.Second
	commit(history.OK, add(keyA, x, 1), add(keyB, y, 1))
	commit(history.OK, withTTL)
	appendOp(h, history.OK, read(expiring, brief))
	commit(history.OK, add(ledger, z, 3))
	commit(history.Unknown, history.Step{Kind: history.Delete, Key: keyA, From: 0, To: 6})
	appendOp(h, history.Unknown, history.Step{Kind: history.Delete, Key: keyB, From: 0, To: 99}) // never takes effect
	appendOp(h, history.OK, read(keyA), read(keyB, y))
	commit(history.OK, history.Step{Kind: history.TrimAt, Key: keyB, To: 3})
	refused := add(keyB, history.Entry{TS: 7, Value: "refused"}, 0)
	appendOp(h, history.Conflict, history.Step{Kind: history.Expect, Key: keyB, N: 1}, refused)
	commit(history.OK, add(otherGroup, history.Entry{TS: 2, Value: "w"}, 6))
	appendOp(h, history.OK, read(expiring))
	appendOp(h, history.OK, read(keyA, x)).Stale = true
	appendOp(h, history.OK, add(ledger, z, 3)).Repeats = 4
	commit(history.OK, add(room, post, 7))
	appendOp(h, history.OK, read(room, post))
	commit(history.OK, history.Step{Kind: history.Drop, Key: room})
	h.Tails = []history.Tail{{Txs: slices.Clone(h.Journal)}, {Prefix: ledger, Txs: h.Journal[2:3]}}
	for _, name := range []string{"n0", "n1"} {
		h.Replicas = append(h.Replicas, history.Replica{Name: name, Logs: map[string]history.Log{
			keyB: {Entries: []history.Entry{y}, Cutoff: 3}, ledger: {Entries: []history.Entry{z}},
			otherGroup: {Entries: []history.Entry{{TS: 2, Value: "w"}}},
		}})
	}
	return h
}

func TestSoundHistoryPasses(t *testing.T) {
	for guarantee, err := range All(sound()) {
		t.Errorf("%s: %v", guarantee, err)
	}
}

func TestEachCheckerFindsItsAnomalies(t *testing.T) {
	then := func(outcome history.Outcome, steps ...history.Step) func(*history.History) {
		return func(h *history.History) { appendOp(h, outcome, steps...) }
	}
	cases := []struct {
		name, breaks string
		spoil        func(*history.History)
	}{
		{"stale read", Linearizable, then(history.OK, read(keyA, x))},
		{"half a transaction", Linearizable, func(h *history.History) {
			h.Ops[5].Outcome = history.Refused
			h.Ops[6].Steps[1] = read(keyB)
		}},
		{"old version accepted", Linearizable, then(history.OK, history.Step{Kind: history.Expect, Key: keyB, N: 1})},
		{"conflict without cause", Linearizable, then(history.Conflict, history.Step{Kind: history.Expect, Key: otherGroup, N: 6})},
		{"t goes back", Serializable, then(history.OK, history.Step{Kind: history.Now, Result: history.Result{T: 5}})},
		{"order across groups", Serializable, func(h *history.History) {
			h.Ops[9].Call = 1
			h.Ops[9].Return = 2
		}},
		{"refused delete took effect", Serializable, func(h *history.History) { h.Ops[4].Outcome = history.Refused }},
		{"stale state that never was", Serializable, func(h *history.History) {
			appendOp(h, history.OK, read(keyA, y)).Stale = true
		}},
		{"lost", AcknowledgedOnce, then(history.OK, add(keyA, history.Entry{Value: "lost"}, 7))},
		{"lost on one replica", AcknowledgedOnce, func(h *history.History) { delete(h.Replicas[1].Logs, ledger) }},
		{"doubled", AcknowledgedOnce, func(h *history.History) {
			h.Replicas[0].Logs[ledger] = history.Log{Entries: []history.Entry{z, z}}
		}},
		{"refused insert took effect", RefusedAbsent, func(h *history.History) { h.Ops[3].Outcome = history.Refused }},
		{"another reply", RepeatsAgree, func(h *history.History) { appendOp(h, history.OK, add(ledger, z, 7)).Repeats = 4 }},
		{"writer forgotten", RepeatsAgree, func(h *history.History) {
			appendOp(h, history.Refused, add(ledger, z, 0)).Error = "EXPIRED"
		}},
		{"cutoff fell", CutoffsRise, then(history.OK, history.Step{Kind: history.Info, Key: keyB, Result: history.Result{Cutoff: 2}})},
		{"deleted entry back", GoneForGood, func(h *history.History) {
			h.Replicas[0].Logs[keyA] = history.Log{Entries: []history.Entry{x}}
		}},
		{"dropped entry back", GoneForGood, then(history.OK, read(room, post))},
		{"room in a state that never was", Serializable, then(history.OK, read(room, y))},
		{"dropped room on all replicas", ReplicasAgree, func(h *history.History) {
			for _, r := range h.Replicas {
				r.Logs[room] = history.Log{Entries: []history.Entry{post}}
			}
		}},
		{"expired entry back", GoneForGood, then(history.OK, read(expiring, brief))},
		{"early", ExpiryOnTime, func(h *history.History) { h.Ops[2].Steps[0] = read(expiring) }},
		{"late", ExpiryOnTime, func(h *history.History) { h.Ops[10].Steps[0] = read(expiring, brief) }},
		{"another TTL", ExpiryOnTime, func(h *history.History) { h.Journal[1].Changes[0].ExpiresMillis++ }},
		{"clock jumped", ClockTrue, func(h *history.History) { h.Journal[5].InstantMillis += 2000 }},
		{"clock ran backwards", ClockTrue, func(h *history.History) { h.Journal[4].InstantMillis = 0 }},
		{"gap", TailsWhole, func(h *history.History) { h.Tails[0].Txs = slices.Delete(h.Tails[0].Txs, 2, 3) }},
		{"torn", TailsWhole, func(h *history.History) { h.Tails[0].Txs[0].Changes = h.Journal[0].Changes[:1] }},
		{"stuck", TailsWhole, func(h *history.History) { h.Tails[1].Txs = nil }},
		{"contents", ReplicasAgree, func(h *history.History) { delete(h.Replicas[1].Logs, keyB) }},
		{"digest", ReplicasAgree, func(h *history.History) { h.Replicas[1].Digest = "other" }},
		{"history", ReplicasAgree, func(h *history.History) { h.Replicas[1].JournalSum = "other" }},
		{"wrong refusal", ErrorsExpected, func(h *history.History) {
			appendOp(h, history.Refused, read(keyA)).Error = "BADCOMMAND"
		}},
	}
	untested := maps.Clone(checkers)
	for _, c := range cases {
		h := sound()
		c.spoil(h)
		if broken := All(h); broken[c.breaks] == nil {
			t.Errorf("%s: %q was found to hold; broken are %v", c.name, c.breaks, broken)
		}
		delete(untested, c.breaks)
	}
	for guarantee := range untested {
		t.Errorf("no case breaks %q", guarantee)
	}
}

func TestHistoryWithoutItsEndFailsForThatAlone(t *testing.T) {
	h := sound()
	h.Replicas = nil
	h.Journal = nil
	if broken := All(h); len(broken) != 1 || broken[ReplicasAgree] == nil {
		t.Errorf("broken are %v", broken)
	}
}

func TestSearchThatTimesOutFails(t *testing.T) {
	defer func(timeout time.Duration) { searchTimeout = timeout }(searchTimeout)
	searchTimeout = 10 * time.Millisecond
	h := new(history.History)
	for ts := range uint64(60) {
		appendOp(h, history.Unknown, add(keyA, history.Entry{TS: ts}, 0))
	}
	appendOp(h, history.OK, read(keyA, x))
	var f findings
	linearizable(h, &f)
	if len(f) != 1 || !strings.Contains(f[0].Error(), "timed out") {
		t.Errorf("found %v", f)
	}
}

package check

import (
	"math"
	"slices"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

// never is later than any operation.
const never = time.Duration(math.MaxInt64)

// observation is a step that succeeded, with its op.
type observation struct {
	*history.Op
	history.Step
}

// observations returns the successful steps by key. A replica's contents count as the last reads.
func observations(h *history.History) map[string][]observation {
	byKey := map[string][]observation{}
	for _, op := range h.Ops {
		for _, s := range op.Steps {
			if ordered(op) && op.Outcome == history.OK && s.Kind != history.Now && !strings.HasPrefix(s.Key, history.LedgerPrefix) {
				byKey[s.Key] = append(byKey[s.Key], observation{op, s})
			}
		}
	}
	for _, r := range h.Replicas {
		for key := range byKey {
			l := r.Logs[key]
			op := &history.Op{Via: r.Name, Call: never, Return: never, Outcome: history.OK, Steps: []history.Step{
				{Kind: history.Read, Key: key, Result: history.Result{Entries: l.Entries}},
				{Kind: history.Info, Key: key, Result: history.Result{Size: uint64(len(l.Entries)), Cutoff: l.Cutoff}},
			}}
			byKey[key] = append(byKey[key], observation{op, op.Steps[0]}, observation{op, op.Steps[1]})
		}
	}
	return byKey
}

func cutoffsRise(h *history.History, f *findings) {
	for _, all := range observations(h) {
		for _, earlier := range all {
			reached := earlier.Result.Cutoff
			if earlier.Kind == history.TrimAt {
				reached = earlier.To
			}
			for i := 0; reached > 0 && i < len(all); i++ {
				if later := all[i]; later.Kind == history.Info && later.Call > earlier.Return && later.Result.Cutoff < reached {
					f.addf("%v came after %v", later.Op, earlier.Op)
				}
			}
		}
	}
}

// shows returns the entries that were surely in the log at some time up to s.
func (s observation) shows() []history.Entry {
	if s.Result.Added > 0 {
		return []history.Entry{s.Entry}
	}
	return s.Result.Entries
}

// rulesOut reports whether an entry that was there before s is gone after it.
func (s observation) rulesOut(e history.Entry) bool {
	if s.Kind == history.Read {
		return !slices.Contains(s.Result.Entries, e)
	}
	return s.Kind == history.Drop || within(s.From, s.To)(e) || e.TS < s.Result.Cutoff
}

func goneForGood(h *history.History, f *findings) {
	for _, all := range observations(h) {
		first := map[history.Entry]*history.Op{}
		last := map[history.Entry]*history.Op{}
		for _, s := range all {
			for _, e := range s.shows() {
				if first[e] == nil || s.Return < first[e].Return {
					first[e] = s.Op
				}
				if last[e] == nil || s.Call > last[e].Call {
					last[e] = s.Op
				}
			}
		}
		for e := range first {
			i := slices.IndexFunc(all, func(s observation) bool {
				return first[e].Return < s.Call && s.Return < last[e].Call && s.rulesOut(e)
			})
			if i >= 0 {
				f.addf("%v was gone by %v, and is back in %v", e, all[i].Op, last[e])
			}
		}
	}
}

package check

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

// searchTimeout is for one group, which as a rule takes milliseconds.
var searchTimeout = time.Minute

// groupState is the logs of one group, by key.
type groupState map[string]versionedLog

// versionedLog has the last version that a client was told, which is all that one
// can Expect. Other groups take numbers too, so after a change whose reply has no t,
// all that is known is that the version has grown.
type versionedLog struct {
	log
	version uint64
	changed bool
}

var groupModel = porcupine.Model{
	Init: func() any { return groupState{} },
	Step: func(state, op, _ any) (bool, any) { return state.(groupState).step(op.(*history.Op)) },
	Equal: func(a, b any) bool {
		return maps.EqualFunc(a.(groupState), b.(groupState), func(a, b versionedLog) bool {
			return a.version == b.version && a.changed == b.changed && a.equal(b.log)
		})
	},
	DescribeOperation: func(op, _ any) string { return fmt.Sprint(op.(*history.Op).Outcome, op.(*history.Op).Steps) },
}

func (before groupState) step(op *history.Op) (legal bool, after groupState) {
	after = maps.Clone(before)
	for _, s := range op.Steps {
		if history.Group(s.Key) == "" {
			continue
		}
		l := after[s.Key]
		if s.Kind == history.Expect && (l.changed || l.version != s.N) {
			return op.Outcome != history.OK, before
		}
		if op.Outcome == history.OK && !l.explains(s) {
			return false, before
		}
		if read := s.Result.Version; op.Outcome == history.OK && s.Kind == history.Info {
			if read < l.version || l.changed != (read > l.version) {
				return false, before
			}
			if l.changed {
				after[s.Key] = versionedLog{l.log, read, false}
			}
		}
		if change, changes := l.effect(s); changes {
			t, told := op.T()
			if told && t <= before[s.Key].version {
				return false, before
			}
			after[s.Key] = versionedLog{l.after(change), max(l.version, t), !told}
		}
	}
	return op.Outcome != history.Conflict, after
}

// groups sorts the operations for Porcupine. One with an unknown outcome never
// returns, so it may take effect at any later time, or after all others: not at all.
func groups(h *history.History) map[string][]porcupine.Operation {
	byGroup := map[string][]porcupine.Operation{}
	for _, op := range h.Ops {
		group := history.Group(op.Steps[0].Key)
		if group == "" || !ordered(op) && op.Outcome != history.Unknown {
			continue
		}
		o := porcupine.Operation{ClientId: op.Process, Input: op, Call: int64(op.Call), Return: int64(op.Return)}
		if op.Outcome == history.Unknown {
			o.Return = math.MaxInt64
		}
		byGroup[group] = append(byGroup[group], o)
	}
	return byGroup
}

// linearizable goes by the clients' view alone, and trusts nothing in the journal.
func linearizable(h *history.History, f *findings) {
	switch group, ops, result := firstUnproven(h); result {
	case porcupine.Illegal:
		f.addf("no order explains the %d operations on %s", len(ops), group)
	case porcupine.Unknown:
		f.addf("the search of the %d operations on %s timed out", len(ops), group)
	}
}

func firstUnproven(h *history.History) (string, []porcupine.Operation, porcupine.CheckResult) {
	byGroup := groups(h)
	for _, group := range slices.Sorted(maps.Keys(byGroup)) {
		if result := porcupine.CheckOperationsTimeout(groupModel, byGroup[group], searchTimeout); result != porcupine.Ok {
			return group, byGroup[group], result
		}
	}
	return "", byGroup[history.GroupPrefix+"0"], porcupine.Ok
}

// Draw writes Porcupine's picture, as HTML, of the first group that is not
// linearizable, or else of the first group.
func Draw(h *history.History, w io.Writer) error {
	_, ops, _ := firstUnproven(h)
	_, info := porcupine.CheckOperationsVerbose(groupModel, ops, searchTimeout)
	return porcupine.Visualize(groupModel, info, w)
}

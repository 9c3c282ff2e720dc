// Package check checks a history against tidelog's guarantees, with one checker for
// each. It shares no code with the server.
package check

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

// The guarantees.
const (
	Linearizable     = "linearizable"
	Serializable     = "strictly serializable"
	AcknowledgedOnce = "acknowledged writes are present exactly once"
	RefusedAbsent    = "refused writes are absent"
	RepeatsAgree     = "a repeat under ONCE gets the first reply"
	CutoffsRise      = "cutoffs never fall"
	GoneForGood      = "deleted and expired entries never return"
	ExpiryOnTime     = "entries expire by the cluster clock"
	ClockTrue        = "the cluster clock keeps time"
	TailsWhole       = "tails are ordered, whole and gapless"
	ReplicasAgree    = "replicas hold the same contents"
	ErrorsExpected   = "sound commands fail only for want of a quorum or of space"
)

var checkers = map[string]func(*history.History, *findings){
	Linearizable:     linearizable,
	Serializable:     serializable,
	AcknowledgedOnce: acknowledgedOnce,
	RefusedAbsent:    refusedAbsent,
	RepeatsAgree:     repeatsAgree,
	CutoffsRise:      cutoffsRise,
	GoneForGood:      goneForGood,
	ExpiryOnTime:     expiryOnTime,
	ClockTrue:        clockTrue,
	TailsWhole:       tailsWhole,
	ReplicasAgree:    replicasAgree,
	ErrorsExpected:   errorsExpected,
}

// byJournal are the guarantees that are checked against the journal, which is read
// from the replicas at the end. Without it, every write would look lost.
var byJournal = []string{Serializable, AcknowledgedOnce, ExpiryOnTime, TailsWhole}

// All returns the guarantees that a history breaks, each with its first examples.
// One in which no replica could be read breaks ReplicasAgree.
func All(h *history.History) map[string]error {
	broken := map[string]error{}
	for guarantee, checker := range checkers {
		if len(h.Replicas) == 0 && slices.Contains(byJournal, guarantee) {
			continue
		}
		var f findings
		checker(h, &f)
		if len(f) > 0 {
			broken[guarantee] = errors.Join(f...)
		}
	}
	return broken
}

// maxFindings is enough to see a pattern. One fault tends to cause thousands.
const maxFindings = 3

type findings []error

func (f *findings) full() bool { return len(*f) >= maxFindings }

func (f *findings) addf(format string, args ...any) {
	if !f.full() {
		*f = append(*f, fmt.Errorf("%.1500s", fmt.Sprintf(format, args...)))
	}
}

// steps calls visit for each step of a kind.
func steps(h *history.History, kind history.Kind, visit func(*history.Op, history.Step)) {
	for _, op := range h.Ops {
		for _, s := range op.Steps {
			if s.Kind == kind {
				visit(op, s)
			}
		}
	}
}

// ordered reports whether an op has replies that must respect real time.
func ordered(op *history.Op) bool {
	return (op.Outcome == history.OK || op.Outcome == history.Conflict) && !op.Stale && op.Repeats == 0
}

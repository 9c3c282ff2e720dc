package jepsen

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/check"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/patched"
)

// mutants are the bugs in testdata/mutants. Each must break the guarantee that it
// is about: a crash or some other hang does not count as a catch.
var mutants = []struct {
	name, fault string
	rounds      int
	breaks      []string // any of these
}{
	{"no-quorum-check", "delayed-replies", 6, []string{check.Linearizable, check.Serializable}},
	{"early-ack", "majority-partition", 1, []string{check.AcknowledgedOnce}},
	{"no-journal-sync", "power-loss", 1, []string{check.AcknowledgedOnce}},
	{"no-leader-sync", "leader-power-loss", 1, []string{check.AcknowledgedOnce}},
	{"snapshot-lacks-once", "kill-all", 1, []string{check.RepeatsAgree}},
	{"snapshot-lacks-tombstones", "kill-all", 3, []string{check.GoneForGood}},
	{"local-expiry", "clock-forward", 2, []string{check.ExpiryOnTime}},
	{"votes-only-for-members", "replacement-while-down", 1, []string{staysLive}},
	{"stalled-leader-stays", "quota", 1, []string{staysLive}},
}

// logMutants need a loss of power at one step of the Raft log, which its own test tries in turn.
var logMutants = []string{"no-journal-sync", "truncation-keeps-epoch"}

func mutantPatch(name string) string { return filepath.Join("testdata", "mutants", name+".patch") }

func TestPlantedBugsFitTheSource(t *testing.T) {
	t.Parallel()
	patches, err := filepath.Glob(mutantPatch("*"))
	cluster.Must(t, err)
	for _, patch := range patches {
		if err := patched.Check(t.TempDir(), patch); err != nil {
			t.Error(err)
		}
	}
}

// crashTolerant lets a mutant's nodes crash without failing the test.
type crashTolerant struct{ testing.TB }

func (f crashTolerant) Errorf(format string, args ...any) { f.Logf(format, args...) }

func TestPlantedBugsAreCaught(t *testing.T) {
	if !*withMutants {
		t.Skip("needs -mutants")
	}
	// A fault may spare the leader, or come just after a sync for some other reason.
	const maxRuns = 24
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			program, err := patched.Build(t.TempDir(), hooksPatch, mutantPatch(m.name))
			cluster.Must(t, err)
			first := seed()
			caught := false
			for seed := first; seed < first+maxRuns && !caught; seed++ {
				t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
					run := singleFault(faultNamed(m.fault), program, 3, seed, m.rounds)
					// A bug may damage a majority, which would wait to heal for as long as the run waits for it.
					run.env = []string{"TIDELOG_NO_HEAL=true"}
					b, _ := run.execute(crashTolerant{t})
					caught = slices.ContainsFunc(m.breaks, func(g string) bool { return b.broken[g] != nil })
					for promise, err := range b.broken {
						t.Logf("broke %q: %.200s", promise, err)
					}
				})
			}
			if !caught {
				t.Errorf("none of %d runs showed a breach of %q", maxRuns, m.breaks)
			}
		})
	}
}

func TestPlantedBugsInTheLogAreCaught(t *testing.T) {
	if !*withMutants {
		t.Skip("needs -mutants")
	}
	for _, name := range logMutants {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			output, err := patched.Test(t.TempDir(), "raftnode/internal/logstore", "PowerLossAtAnyStep", mutantPatch(name))
			if !strings.Contains(output, "has changed the log") {
				t.Errorf("no loss of power showed the bug: %v\n%s", err, output)
			}
			t.Logf("%.400s", output)
		})
	}
}

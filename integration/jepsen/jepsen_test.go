package jepsen

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/patched"
)

var (
	firstSeed    = flag.Uint64("seed", 0, "the seed of each short run, and the first one of the long mix; 0 for a random one")
	duration     = flag.Duration("duration", 0, "run the long mix for this long")
	perSeed      = flag.Duration("per-seed", 150*time.Second, "how long the long mix stays with one seed")
	withMutants  = flag.Bool("mutants", false, "check that each planted bug is caught")
	withUpgrades = flag.Bool("upgrades", false, "include runs that start on a release, which needs git")
	evidenceDir  = flag.String("evidence", "", "where a failure saves its evidence; by default among the temporary files")
)

var buildDir string

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "tidelog-jepsen-"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(buildDir) }()
	cluster.Main(m)
}

var hooksPatch = filepath.Join("testdata", "hooks.patch")

var buildServer = sync.OnceValues(func() (string, error) { return patched.Build(buildDir, hooksPatch) })

// server returns the program with fault hooks.
func server(t testing.TB) string {
	t.Helper()
	program, err := buildServer()
	cluster.Must(t, err)
	return program
}

func seed() uint64 {
	if *firstSeed != 0 {
		return *firstSeed
	}
	return 1 + rand.Uint64N(1e9)
}

// singleFault plans rounds of one fault, until it has taken effect a number of times.
func singleFault(f fault, program string, size int, seed uint64, times int) plan {
	const spareRounds = 3
	next := func(_ *testbed, done tally) []fault {
		if done.struck[f.name] >= times || done.rounds >= times+spareRounds {
			return nil
		}
		return []fault{f}
	}
	return plan{program: program, size: size, seed: seed, next: next, patience: cluster.Patience / 2}
}

// mixedFaults plans rounds of up to three faults at once, for some time.
func mixedFaults(program string, seed uint64, length time.Duration) plan {
	next := func(b *testbed, done tally) []fault {
		elapsed := time.Since(b.history.Start)
		if (elapsed > length && len(done.struck) > 0) || elapsed > length+cluster.Patience {
			return nil
		}
		return b.randomFaults()
	}
	return plan{program: program, size: 3 + 2*int(seed%2), seed: seed, next: next, patience: 5 * time.Second}
}

// randomFaults returns up to three faults, each from another layer.
func (b *testbed) randomFaults() (chosen []fault) {
	for range 1 + b.random.IntN(3) {
		f := pick(b, faults...)
		if !slices.ContainsFunc(chosen, func(c fault) bool { return c.layer == f.layer }) {
			chosen = append(chosen, f)
		}
	}
	return chosen
}

// longRun plans one seed of the long mix. With -upgrades, every third starts on a release.
func longRun(t *testing.T, seed uint64, length time.Duration) plan {
	if !*withUpgrades || seed%3 != 0 {
		return mixedFaults(server(t), seed, length)
	}
	all := releasedServers(t)
	release := all[seed/6%uint64(len(all))] // so that each gets both sizes of cluster
	return mixedVersions(server(t), release, seed, length)
}

func TestGuaranteesHoldUnderEachFault(t *testing.T) {
	onFive := []string{"majority-partition", "bridge-partition", "kill", "power-loss", "clock-forward"}
	for _, f := range faults {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			size := 3
			if slices.Contains(onFive, f.name) {
				size = 5
			}
			b, done := singleFault(f, server(t), size, seed(), 1).execute(t)
			t.Log(done)
			b.requireNoViolations()
		})
	}
}

func TestGuaranteesHoldUnderMixedFaults(t *testing.T) {
	if *duration == 0 {
		t.Parallel()
		b, done := mixedFaults(server(t), seed(), 8*time.Second).execute(t)
		t.Log(done)
		b.requireNoViolations()
		return
	}
	first := seed()
	total := newTally()
	clean := 0
	runs := max(1, (*duration+*perSeed/2) / *perSeed)
	for seed := first; seed < first+uint64(runs); seed++ {
		passed := t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			b, done := longRun(t, seed, *duration/runs).execute(t)
			t.Log(done)
			b.requireNoViolations()
			total.add(done)
		})
		if passed {
			clean++
		}
	}
	t.Logf("%d of %d seeds from %d on were clean, over %v. In those: %v", clean, int(runs), first, *duration, total)
}

package jepsen

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/check"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/hooks"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/workload"
)

// The promises that the testbed watches itself, beside those of package check.
const (
	staysUp      = "a node ends only for a reason, and never by a panic"
	staysLive    = "a write succeeds while a majority of the voters is sound and connected"
	recovers     = "the cluster serves again after healing"
	catchesUp    = "every replica catches up while idle"
	versionWaits = "the cluster version does not rise while a member is old"
	versionRises = "the cluster version rises once no member is old"
	meaningful   = "the run did enough to prove something"
)

const (
	// A round of faults lasts about as long as two elections, and longer if they
	// have not yet struck.
	minRound = 1200 * time.Millisecond
	maxRound = 2200 * time.Millisecond
	// roundOps of each kind, reads and writes, must succeed before and after a round.
	roundOps = 150
)

// plan is what one run does.
type plan struct {
	program string
	// env has further settings for every node.
	env []string
	// release, if set, is what some or all of the nodes run at first.
	release *releasedServer
	size    int
	seed    uint64
	// next returns the faults of the next round, or none at the end.
	next func(*testbed, tally) []fault
	// patience is how long a round waits for its faults to strike.
	patience time.Duration
}

// tally counts what one or more runs did.
type tally struct {
	rounds                        int
	outcomes                      map[history.Outcome]int
	struck                        map[string]int
	transactions, installs, heals int
	waits                         []time.Duration
}

func newTally() tally { return tally{outcomes: map[history.Outcome]int{}, struck: map[string]int{}} }

func (t *tally) add(other tally) {
	t.rounds += other.rounds
	t.transactions += other.transactions
	t.installs += other.installs
	t.heals += other.heals
	t.waits = append(t.waits, other.waits...)
	for outcome, n := range other.outcomes {
		t.outcomes[outcome] += n
	}
	for name, n := range other.struck {
		t.struck[name] += n
	}
}

func (t tally) String() string {
	operations := 0
	struck := 0
	for _, n := range t.outcomes {
		operations += n
	}
	var kinds []string
	for _, name := range slices.Sorted(maps.Keys(t.struck)) {
		struck += t.struck[name]
		kinds = append(kinds, fmt.Sprint(name, " ", t.struck[name]))
	}
	o := t.outcomes
	return fmt.Sprintf("%d operations checked (%d ok, %d conflicts, %d refused, %d unknown), "+
		"%d transactions, %d snapshots installed, %d heals; %d writes got through faults, after at most %v; "+
		"%d faults took effect in %d rounds: %s",
		operations, o[history.OK], o[history.Conflict], o[history.Refused], o[history.Unknown],
		t.transactions, t.installs, t.heals, len(t.waits), slices.Max(append(t.waits, 0)).Round(time.Millisecond),
		struck, t.rounds, strings.Join(kinds, ", "))
}

// execute carries out a plan. What it found is in the testbed's broken.
func (p plan) execute(t testing.TB) (*testbed, tally) {
	t.Logf("seed %d, %d nodes", p.seed, p.size)
	b := p.newTestbed(t)
	if p.release != nil {
		t.Logf("%v start on release %s", b.oldMembers(), p.release.Name)
	}
	done := newTally()
	var err error
	b.clients, err = workload.Start(p.seed, b.history.Start, b.addresses())
	cluster.Must(t, err)
	defer b.clients.Close()
	b.awaitProgress()
	b.awaitCompaction()
	for ; len(b.broken) == 0; done.rounds++ {
		faults := p.next(b, done)
		if len(faults) == 0 {
			break
		}
		for _, name := range b.round(faults, p.patience) {
			done.struck[name]++
		}
	}
	if len(done.struck) == 0 {
		b.violate(meaningful, errors.New("no fault took effect"))
	}
	b.history.Ops = b.clients.StopOps()
	b.collect()
	b.history.Tails = b.clients.Close()
	for _, n := range b.cluster.Nodes {
		n.Kill()
		log := n.Log()
		done.installs += strings.Count(log, "caught up by a snapshot")
		done.heals += strings.Count(log, healedMessage)
		if at := max(strings.Index(log, "\npanic: "), strings.Index(log, "\nfatal error: ")); at >= 0 {
			b.violate(staysUp, fmt.Errorf("%s crashed:%.1500s", n.Name, log[at:]))
		}
	}
	maps.Copy(b.broken, check.All(&b.history))
	for _, op := range b.history.Ops {
		done.outcomes[op.Outcome]++
	}
	done.waits = b.waits
	done.transactions = len(b.history.Journal)
	return b, done
}

// round injects faults, heals them, and returns the names of those that struck.
func (b *testbed) round(faults []fault, patience time.Duration) (struck []string) {
	var injections []injection
	for _, f := range faults {
		b.logEvent("inject %s", f.name)
		injections = append(injections, f.inject(b))
	}
	end := time.Now().Add(b.between(minRound, maxRound))
	hit := make([]bool, len(faults))
	poll(patience, func() bool {
		for i, in := range injections {
			hit[i] = in.struck() || hit[i]
		}
		return time.Now().After(end) && !slices.Contains(hit, false)
	})
	b.checkLiveness()
	b.heal()
	for i, in := range injections {
		if in.finish != nil {
			in.finish()
			hit[i] = hit[i] || in.struck()
		}
		if hit[i] {
			struck = append(struck, faults[i].name)
		}
	}
	if b.await(recovers, b.checkMembers) {
		b.awaitProgress()
		b.awaitClusterVersion()
	}
	for _, n := range b.members {
		n.mayStop = false
		n.justStarted = false
	}
	return struck
}

func (b *testbed) heal() {
	b.logEvent("heal")
	b.network.Heal()
	applied := map[*node]func(hooks.Effect) bool{}
	for _, n := range b.members {
		applied[n] = b.configure(n, func(s *hooks.Settings) { *s = hooks.Settings{Edition: s.Edition, Seed: s.Seed} })
	}
	for _, n := range b.cluster.Nodes {
		n.Signal(syscall.SIGCONT)
	}
	for _, n := range b.members {
		poll(cluster.Patience, func() bool { return !n.Running() || applied[n](hooks.Obeyed) })
		b.start(n)
	}
}

func (b *testbed) awaitProgress() {
	before := b.clients.Succeeded()
	b.await(recovers, func() error {
		now := b.clients.Succeeded()
		reads := now.Reads - before.Reads
		writes := now.Writes - before.Writes
		if min(reads, writes) < roundOps {
			return fmt.Errorf("only %d reads and %d writes have succeeded", reads, writes)
		}
		return nil
	})
}

// awaitCompaction waits until there are segments and a snapshot for the faults to hit.
func (b *testbed) awaitCompaction() {
	b.await(meaningful, func() error {
		if n := b.members[0]; n.count("compactions") == 0 || n.count("snapshots_taken") == 0 {
			return fmt.Errorf("%s has not both compacted and taken a snapshot", n)
		}
		return nil
	})
}

// collect waits for the replicas to catch up without any write to help them, and
// adds what they hold to the history.
func (b *testbed) collect() {
	b.logEvent("idle")
	time.Sleep(workload.MaxBriefTTL) // the contents are final only once the short TTLs have passed
	b.await(catchesUp, b.readReplicas)
	poll(cluster.Patience, func() bool { return len(b.broken) > 0 || b.clients.TailsAt(uint64(len(b.history.Journal))) })
	b.logEvent("verify")
	b.await(check.ReplicasAgree, func() error {
		verdict, err := b.members[0].ask(cluster.Patience, "ADMIN", "VERIFY")
		for _, m := range verdict.Field("members").Elements {
			if problem := m.Field("problem").Text; problem != "" {
				b.violate(check.ReplicasAgree, fmt.Errorf("%s: %s", m.Field("name").Text, problem))
			}
			for i, r := range b.history.Replicas {
				if r.Name == m.Field("name").Text {
					b.history.Replicas[i].Digest = m.Field("digest").Text
				}
			}
		}
		return err
	})
}

// readReplicas fails unless all replicas stood at one Raft index throughout.
func (b *testbed) readReplicas() (err error) {
	indexes := func() (all []int) {
		for _, n := range b.members {
			all = append(all, n.count("raft_applied_index"), n.count("raft_commit_index"))
		}
		return all
	}
	before := indexes()
	if slices.Min(before) != slices.Max(before) || before[0] == 0 {
		return fmt.Errorf("%v have applied and committed %v", b.members, before)
	}
	b.history.Replicas = nil
	for _, n := range b.addresses() {
		replica, journal, readErr := workload.ReadReplica(n)
		if readErr != nil {
			return fmt.Errorf("%s: %w", n.Name, readErr)
		}
		b.history.Replicas = append(b.history.Replicas, replica)
		b.history.Journal = journal
		err = errors.Join(err, workload.Unexpired(replica))
	}
	if after := indexes(); !slices.Equal(before, after) {
		return fmt.Errorf("%v are not idle: they went from %v to %v", b.members, before, after)
	}
	return err
}

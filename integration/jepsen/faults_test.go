package jepsen

import (
	"bytes"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/hooks"
)

// A fault is one kind of failure to inject. A mix has at most one from each layer.
type fault struct {
	name   string
	layer  layer
	inject func(*testbed) injection
}

type layer int

const (
	networkLayer layer = iota
	processLayer
	diskLayer
	clockLayer
	membershipLayer
	versionLayer
)

// injection is a fault in progress. When it ends, the network is healed, settings
// are reset, and nodes are resumed and restarted.
type injection struct {
	// struck reports whether the fault has taken effect. It is called again and
	// again while the fault lasts, and may move it along.
	struck func() bool
	// finish, if set, runs after the healing, and can still make struck true.
	finish func()
}

var faults = []fault{
	{"majority-partition", networkLayer, partition},
	{"one-way-partition", networkLayer, partitionOneWay},
	{"bridge-partition", networkLayer, bridge},
	{"flapping-partition", networkLayer, flap},
	{"delayed-replies", networkLayer, delayReplies},
	{"pause", processLayer, pause},
	{"kill", processLayer, func(b *testbed) injection { return kill(b, b.victims()[:b.minority()]) }},
	{"kill-all", processLayer, func(b *testbed) injection { return kill(b, b.shuffled()) }},
	{"power-loss", processLayer, func(b *testbed) injection { return cutPower(b, b.shuffled()) }},
	{"leader-power-loss", processLayer, cutLeadersPower},
	{"crash-in-flush", processLayer, crashIn(inFlush, 14)},
	{"crash-in-compaction", processLayer, crashIn(inCompaction, 14)},
	{"crash-in-journal", processLayer, crashIn(inJournal, 20)},
	{"crash-in-drain", processLayer, crashIn(inDrain, 20)},
	{"crash-in-snapshot", processLayer, crashIn(inSnapshot, 40)},
	{"crash-in-install", processLayer, crashInInstall},
	{"slow-disk", diskLayer, slowDisk},
	{"full-disk", diskLayer, fullDisk},
	{"quota", diskLayer, reachQuota},
	{"failing-disk", diskLayer, failingDisk},
	{"clock-forward", clockLayer, jumpClocks(1)},
	{"clock-back", clockLayer, jumpClocks(-1)},
	{"leader-with-non-voter", membershipLayer, strandLeaderWithNonVoters},
	{"join", membershipLayer, join},
	{"removal", membershipLayer, remove},
	{"replacement-while-down", membershipLayer, replaceWhileDown},
	{"wipe", membershipLayer, wipe},
	// Damage may cost a member, and so must not meet another fault that does.
	{"damage", membershipLayer, damageRunning},
	{"damage-at-rest", membershipLayer, damageAtRest},
	{"transfer", membershipLayer, transfer},
}

func faultNamed(name string) fault {
	return faults[slices.IndexFunc(faults, func(f fault) bool { return f.name == name })]
}

func pause(b *testbed) injection {
	nodes := b.victims()[:b.minority()]
	b.logEvent("pause %v", nodes)
	for _, n := range nodes {
		n.Signal(syscall.SIGSTOP)
	}
	silent := nodes[0].Running() && nodes[0].info("name") == ""
	return injection{struck: func() bool { return silent }}
}

func kill(b *testbed, nodes []*node) injection {
	b.logEvent("kill %v", nodes)
	killed := false
	for _, n := range nodes {
		if n.Running() {
			n.mayStop = true
			killed = true
			n.Signal(syscall.SIGKILL) // all of them, before waiting for any
		}
	}
	return b.restartAfterExit(nodes, func() bool { return killed })
}

// restartAfterExit restarts some nodes once they have ended, which may be while other
// faults still last.
func (b *testbed) restartAfterExit(nodes []*node, struck func() bool) injection {
	due := time.Now().Add(b.between(100*time.Millisecond, 2*time.Second))
	restarted := false
	return injection{struck: func() bool {
		if !restarted && time.Now().After(due) && !slices.ContainsFunc(nodes, (*node).Running) {
			restarted = true
			for _, n := range nodes {
				if slices.Contains(b.members, n) {
					b.start(n)
				}
			}
		}
		return struck()
	}}
}

// impair changes the settings of some nodes, and has struck once each shows an effect.
func (b *testbed) impair(nodes []*node, effect hooks.Effect, edit func(*hooks.Settings)) injection {
	var awaited []func(hooks.Effect) bool
	for _, n := range nodes {
		awaited = append(awaited, b.configure(n, edit))
		n.mayStop = n.mayStop || n.settings.Crash != "" || n.settings.FailOneIn > 0
		b.logEvent("set %s to %+v", n, n.settings)
	}
	return injection{struck: func() bool {
		awaited = slices.DeleteFunc(awaited, func(caused func(hooks.Effect) bool) bool { return caused(effect) })
		return len(awaited) == 0
	}}
}

func pick[T any](b *testbed, choices ...T) T { return choices[b.random.IntN(len(choices))] }

func cutPower(b *testbed, nodes []*node) injection {
	crash := pick(b, hooks.PowerLoss, hooks.TornLoss)
	crashed := b.impair(nodes, hooks.Crashed, func(s *hooks.Settings) { s.Crash = crash })
	return b.restartAfterExit(nodes, crashed.struck)
}

// cutLeadersPower leaves the latest writes on a bare majority, whose leader is slow
// to sync them and then loses power. It comes back among those that lack them, so
// its disk is the only place where that new majority can find them.
func cutLeadersPower(b *testbed) injection {
	nodes := b.leaderFirst()
	leader := nodes[:1]
	upToDate := nodes[1 : 1+b.size/2]
	lagging := nodes[1+b.size/2:]
	b.disconnect(lagging, nodes[:1+b.size/2])
	b.impair(leader, hooks.SyncDelayed, func(s *hooks.Settings) { s.SyncDelay = 100 * time.Millisecond })
	time.Sleep(b.between(300*time.Millisecond, 600*time.Millisecond))
	crashed := b.impair(leader, hooks.Crashed, func(s *hooks.Settings) {
		s.Crash = hooks.PowerLoss
		s.SyncDelay = 0
	})
	if poll(probeTimeout, func() bool { return !leader[0].Running() }) {
		b.disconnect(upToDate, slices.Concat(leader, lagging))
		b.reconnect(leader, lagging)
		b.start(leader[0])
		poll(probeTimeout, func() bool { return leader[0].info("raft_state") == "leader" })
	}
	return crashed
}

// crashSite is some work of the server that a crash can interrupt.
type crashSite int

const (
	inFlush crashSite = iota
	inCompaction
	inSnapshot
	inExtract
	inInstall
	inRestore
	inJournal
	inDrain
	crashSiteCount
)

// crashFunctions names the function that does the work of each site in some build.
type crashFunctions [crashSiteCount]string

var currentCrashFunctions = crashFunctions{
	inFlush:      "storage.(*flusher).flushLayer",
	inCompaction: "compaction.(*Compactor).mergeStep",
	inSnapshot:   "link.fsmSnapshot.Persist",
	inExtract:    "transfer.(*Receiver)",
	inInstall:    "raft.(*Raft).installSnapshot",
	inRestore:    "link.(*Replica).Restore",
	inJournal:    "journal.(*Journal).write",
	inDrain:      "logstore.(*Store).drainThrough",
}

// wantFunctions checks that a program has the functions. A crash in one that was
// renamed would never strike.
func wantFunctions(t testing.TB, program string, functions crashFunctions) {
	t.Helper()
	binary, err := os.ReadFile(program)
	cluster.Must(t, err)
	for _, function := range functions {
		if function == "" || !bytes.Contains(binary, []byte(function)) {
			t.Errorf("%s has no function %q to crash in", program, function)
		}
	}
}

func TestCrashSitesFitTheProgram(t *testing.T) {
	t.Parallel()
	wantFunctions(t, server(t), currentCrashFunctions)
	wantFunctions(t, server(t), crashFunctions(slices.Repeat([]string{healFunction}, int(crashSiteCount))))
}

// crashIn ends a node at one of its next disk operations within a site.
func crashIn(site crashSite, operations int) func(*testbed) injection {
	return func(b *testbed) injection { return b.armCrash(b.victims()[0], site, operations) }
}

func (b *testbed) armCrash(n *node, site crashSite, operations int) injection {
	crashed := b.impair([]*node{n}, hooks.Crashed, func(s *hooks.Settings) {
		s.Crash = pick(b, hooks.Kill, hooks.PowerLoss, hooks.TornLoss)
		s.CrashIn = b.crashFunction(n, site)
		s.CrashAfter = b.random.IntN(operations)
	})
	return b.restartAfterExit([]*node{n}, crashed.struck)
}

// crashInInstall cuts a follower off until only a snapshot can catch it up, and ends
// it while it receives, publishes or restores that.
func crashInInstall(b *testbed) injection {
	nodes := b.leaderFirst()
	leader := nodes[0]
	others := nodes[:len(nodes)-1]
	follower := nodes[len(nodes)-1:]
	b.disconnect(follower, others)
	site := pick(b, inExtract, inInstall, inRestore)
	crash := b.armCrash(follower[0], site, 12)
	const maxUncommitted = 20 // entries, by which the follower's log may be longer
	behind := false
	return injection{struck: func() bool {
		if !behind && leader.count("raft_first_index") > follower[0].count("raft_commit_index")+maxUncommitted {
			behind = true
			b.reconnect(follower, others)
		}
		return crash.struck()
	}}
}

func slowDisk(b *testbed) injection {
	delay := pick(b, 20*time.Millisecond, 200*time.Millisecond, time.Hour)
	slow := b.impair(b.victims()[:b.minority()], hooks.SyncDelayed, func(s *hooks.Settings) { s.SyncDelay = delay })
	if delay == time.Hour {
		time.Sleep(2 * time.Second) // long enough for a leader to step down
	}
	return slow
}

func fullDisk(b *testbed) injection { return b.fillDisks(b.victims()[:b.minority()]) }

// reachQuota has struck once a node's writes wait for flushes that cannot be made. Its Raft log goes on.
func reachQuota(b *testbed) injection {
	n := b.victims()[0]
	before := n.count("write_stalls")
	n.mayStop = n.mayStop || n.justStarted && n.info("cluster_id") == "" // as in fillDisks
	refused := b.impair([]*node{n}, hooks.NoSpace, func(s *hooks.Settings) { s.AtQuota = true })
	return injection{struck: func() bool { return refused.struck() && n.count("write_stalls") > before }}
}

// fillDisks must not end a node, unless another fault has only just started it. That
// one may still have to write its identity or its first files, and cannot go on without.
func (b *testbed) fillDisks(nodes []*node) injection {
	for _, n := range nodes {
		n.mayStop = n.mayStop || n.justStarted && n.info("cluster_id") == ""
	}
	return b.impair(nodes, hooks.NoSpace, func(s *hooks.Settings) { s.DiskFull = true })
}

func failingDisk(b *testbed) injection {
	return b.impair(b.victims()[:b.minority()], hooks.IOError, func(s *hooks.Settings) { s.FailOneIn = pick(b, 1, 20, 200) })
}

func jumpClocks(direction time.Duration) func(*testbed) injection {
	return func(b *testbed) injection {
		return b.impair(b.victims()[:b.minority()], hooks.ClockRead, func(s *hooks.Settings) {
			s.ClockOffset = direction * pick(b, 5*time.Second, time.Hour, 10*365*24*time.Hour)
		})
	}
}

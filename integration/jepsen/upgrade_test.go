package jepsen

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/internal/releases"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/patched"
)

// releasedServer is a release, built with the fault hooks of its own source. Those
// read the hooks.Settings of this build, whose fields must therefore keep their names.
type releasedServer struct {
	releases.Release
	program string
}

// releasedCrashFunctions is currentCrashFunctions for each release, by name.
var releasedCrashFunctions = map[string]crashFunctions{
	"fe2b589": {
		inFlush:      "storage.(*Store).flushLayer",
		inCompaction: "storage.(*Store).run",
		inSnapshot:   "raftnode.frozen.Persist",
		inExtract:    "storage.Extract",
		inInstall:    "raft.(*Raft).installSnapshot",
		inRestore:    "raftnode.(*replica).Restore",
		// It has no journal, and writes each batch to the log's file.
		inJournal: "logstore.(*Store).syncLocked",
		inDrain:   "logstore.(*Store).syncLocked",
	},
}

func (b *testbed) crashFunction(n *node, site crashSite) string {
	if b.isOld(n) {
		return releasedCrashFunctions[b.release.Name][site]
	}
	return currentCrashFunctions[site]
}

var buildReleasedServers = sync.OnceValues(func() ([]*releasedServer, error) {
	var servers []*releasedServer
	for _, release := range releases.All {
		dir := filepath.Join(buildDir, release.Name)
		source := filepath.Join(dir, "source")
		if err := os.Mkdir(dir, 0o700); err != nil {
			return nil, err
		}
		if err := release.Extract(".", source); err != nil {
			return nil, err
		}
		program, err := patched.BuildFrom(source, dir, filepath.Join(source, "integration", "jepsen", hooksPatch))
		if err != nil {
			return nil, fmt.Errorf("build release %s: %w", release.Name, err)
		}
		servers = append(servers, &releasedServer{Release: release, program: program})
	}
	return servers, nil
})

func releasedServers(t testing.TB) []*releasedServer {
	t.Helper()
	servers, err := buildReleasedServers()
	cluster.Must(t, err)
	return servers
}

// upgradeFault is not in faults, since only a run that starts on a release can have it.
var upgradeFault = fault{"upgrade", versionLayer, upgrade}

// mixedVersions plans a run of mixed faults that starts with some or all nodes on a
// release. Upgrades strike together with other faults, spread over the first three
// quarters of the time, and at least one round follows the last.
func mixedVersions(program string, release *releasedServer, seed uint64, length time.Duration) plan {
	p := mixedFaults(program, seed, length)
	p.release = release
	mixedTime := length * 3 / 4
	roundsOnNewBuild := 0
	p.next = func(b *testbed, done tally) []fault {
		elapsed := time.Since(b.history.Start)
		old := len(b.oldMembers())
		if old == 0 {
			if elapsed > length && roundsOnNewBuild > 0 {
				return nil
			}
			roundsOnNewBuild++
			return b.randomFaults()
		}
		due := old == b.size || elapsed >= mixedTime*time.Duration(b.size-old)/time.Duration(b.size-1)
		if old == 1 && !anyStruckButUpgrades(done) {
			// The versions stay mixed until some other fault has met them.
			due = false
			if elapsed > length+cluster.Patience {
				b.violate(meaningful, errors.New("no fault took effect while the versions were mixed"))
				return nil
			}
		}
		if due {
			return append(b.randomFaults(), upgradeFault)
		}
		return b.randomFaults()
	}
	return p
}

func anyStruckButUpgrades(done tally) bool {
	for name := range done.struck {
		if name != upgradeFault.name {
			return true
		}
	}
	return false
}

func (b *testbed) isOld(n *node) bool { return n.Binary != b.program }

// oldMembers returns the members that run the release.
func (b *testbed) oldMembers() []*node {
	return slices.DeleteFunc(slices.Clone(b.members), func(n *node) bool { return !b.isOld(n) })
}

// startFoundersOnRelease puts all founders on the release in half of the runs, and
// otherwise at least one.
func (b *testbed) startFoundersOnRelease() {
	count := pick(b, b.size, 1+b.random.IntN(b.size-1))
	for _, n := range b.shuffled()[:count] {
		n.Binary = b.release.program
	}
}

// programForJoiner may choose the release for as long as some member runs that.
func (b *testbed) programForJoiner() string {
	if len(b.oldMembers()) == 0 {
		return b.program
	}
	return pick(b, b.program, b.release.program)
}

// upgrade ends an old node, by a kill or a clean stop, and restarts it on this build.
func upgrade(b *testbed) injection {
	nodes := b.victims()
	i := slices.IndexFunc(nodes, b.isOld)
	if i < 0 { // another fault has just removed the last one
		return injection{struck: func() bool { return false }}
	}
	n := nodes[i]
	cleanly := b.random.IntN(2) == 0
	b.logEvent("upgrade %s; clean stop: %t", n, cleanly)
	if cleanly && n.Running() {
		n.mayStop = true
		n.Signal(syscall.SIGTERM)
		// A node that is paused, or whose disk hangs, has to be killed after all.
		poll(probeTimeout, func() bool { return !n.Running() })
	}
	b.kill(n)
	n.Binary = b.program
	answered := false
	return b.restartAfterExit([]*node{n}, func() bool {
		answered = answered || n.info("cluster_version") != ""
		return answered
	})
}

// upgradeLateJoiners handles the old nodes that asked to join while the last old
// member was upgraded, and lost that race. They cannot get in, so an operator would
// upgrade them. An old node that has data was admitted, and must have held the
// version back.
func (b *testbed) upgradeLateJoiners() {
	old := b.oldMembers()
	hasRisen := func(n *node) bool { return n.count("cluster_version") > b.release.ClusterVersion }
	if len(old) == 0 || !slices.ContainsFunc(b.members, hasRisen) {
		return
	}
	for _, n := range old {
		if n.count("last_t") > 0 {
			b.violate(versionWaits, fmt.Errorf("the version has risen, and %s still runs the release", n))
		}
		b.logEvent("upgrade %s, which came too late to join", n)
		b.kill(n)
		n.Binary = b.program
	}
}

// upgradeMembersLeftBehind upgrades the old members that need a snapshot which they cannot
// read. Like an operator it goes by the status alone, so one that is not named stays
// behind, and fails the run.
func (b *testbed) upgradeMembersLeftBehind() {
	old := b.oldMembers()
	if len(old) == 0 {
		return
	}
	i := slices.IndexFunc(b.members, func(n *node) bool { return !b.isOld(n) && n.info("raft_state") == "leader" })
	if i < 0 {
		return
	}
	status, _ := b.members[i].ask(probeTimeout, "ADMIN", "MEMBERS", "FULL") // the caller asks again
	for _, member := range status.Elements {
		at := slices.IndexFunc(old, func(n *node) bool { return n.Name == member.Field("name").Text })
		if at < 0 || member.Field("condition").Text != "needs_upgrade" {
			continue
		}
		n := old[at]
		b.t.Logf("%s was left behind, and is upgraded", n)
		b.logEvent("upgrade %s, which was left behind", n)
		b.kill(n)
		n.Binary = b.program
		b.start(n)
	}
}

// awaitClusterVersion waits for every member to be at this build's cluster version,
// unless an old one holds that back.
func (b *testbed) awaitClusterVersion() {
	if len(b.oldMembers()) > 0 {
		return
	}
	b.await(versionRises, func() error {
		for _, n := range b.members {
			if version := n.count("cluster_version"); version != releases.CurrentClusterVersion {
				return fmt.Errorf("%s is at version %d", n, version)
			}
		}
		return nil
	})
}

func TestGuaranteesHoldUnderMixedVersions(t *testing.T) {
	if !*withUpgrades {
		t.Skip("needs -upgrades")
	}
	for _, release := range releasedServers(t) {
		t.Run(release.Name, func(t *testing.T) {
			wantFunctions(t, release.program, releasedCrashFunctions[release.Name])
			b, done := mixedVersions(server(t), release, seed(), 20*time.Second).execute(t)
			t.Log(done)
			b.requireNoViolations()
		})
	}
}

// leaveOldMemberBehind keeps the one old member down until the others have dropped the
// log that it needs.
func leaveOldMemberBehind(b *testbed) injection {
	old := b.oldMembers()[0]
	b.kill(old)
	const maxRetried = 20 // entries, in the append that the leader keeps sending
	nodes := slices.DeleteFunc(b.leaderFirst(), b.isOld)
	needed := max(nodes[0].count("raft_commit_index"), nodes[1].count("raft_commit_index")) + 2*maxRetried
	return injection{struck: func() bool {
		nodes = slices.DeleteFunc(nodes, func(n *node) bool {
			_, err := n.ask(probeTimeout, "NODE", "SNAPSHOT")
			return err == nil && n.count("raft_first_index") > needed
		})
		return len(nodes) == 0
	}}
}

func TestAMemberLeftBehindByMixedVersionsRecoversOnceUpgraded(t *testing.T) {
	if !*withUpgrades {
		t.Skip("needs -upgrades")
	}
	leaveBehind := fault{"left-behind", versionLayer, leaveOldMemberBehind}
	for _, release := range releasedServers(t) {
		if release.ClusterVersion == releases.CurrentClusterVersion {
			continue
		}
		t.Run(release.Name, func(t *testing.T) {
			p := singleFault(leaveBehind, server(t), 3, seed(), 1)
			p.release = release
			onceOneIsOld := p.next
			p.next = func(b *testbed, done tally) []fault {
				switch len(b.oldMembers()) {
				case 0:
					return nil
				case 1:
					return onceOneIsOld(b, done)
				}
				return []fault{upgradeFault}
			}
			b, done := p.execute(t)
			t.Log(done)
			b.requireNoViolations()
			if done.struck[leaveBehind.name] == 0 || len(b.oldMembers()) > 0 {
				t.Error("no member was left behind, named and upgraded")
			}
		})
	}
}

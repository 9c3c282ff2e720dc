package jepsen

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/hooks"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/network"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/workload"
	"github.com/tidelogdb/tidelog/transport/resp"
)

// serverFlags make a node flush, compact and take a snapshot about every second.
var serverFlags = strings.Fields(`--log-level debug --request-timeout 1s --min-free 1MiB --snapshot-size 48KiB
	--memtable-size 32KiB --page-size 1KiB --cache-size 256KiB --late-entries 4 --l0-limit 4
	--window 2s --span-size 128KiB --check-interval 2s --history-file-size 256KiB`)

// serverEnv has the settings that a release does not know, and would refuse as flags.
var serverEnv = []string{"TIDELOG_CATCH_UP_SIZE=96KiB", "TIDELOG_SCRUB_INTERVAL=500ms", "TIDELOG_MAX_HEALS=1000"}

// probeTimeout bounds a question to a node, which may be paused.
const probeTimeout = 3 * time.Second

// testbed is a cluster whose network, clocks and disks can be made to fail. Only
// the test's own goroutine may use it.
type testbed struct {
	t       testing.TB
	random  *rand.Rand
	program string
	env     []string
	release *releasedServer // nil if all nodes run program
	size    int             // of the cluster, whenever all is well
	cluster *cluster.Cluster
	network *network.Network
	clients *workload.Workload
	history history.History
	// members are the nodes that are meant to be in the cluster, up or not.
	members []*node
	// broken has the promises that were seen to be broken.
	broken map[string]error
	// waits has, for each round in which a write got through, how long that took.
	waits []time.Duration
}

type node struct {
	*cluster.Node
	proxyAddr string
	settings  hooks.Settings
	// mayStop is set by a fault that gives the process a reason to end.
	mayStop bool
	// justStarted is set from a start until the end of that round of faults.
	justStarted bool
	// damaged is set from a flipped bit until the node is known to be sound again.
	damaged bool
}

func (n *node) String() string { return n.Name }

func newTestbed(t testing.TB, program string, size int, seed uint64) *testbed {
	return plan{program: program, size: size, seed: seed}.newTestbed(t)
}

func (p plan) newTestbed(t testing.TB) *testbed {
	b := &testbed{
		t:       t,
		random:  rand.New(rand.NewPCG(p.seed, 1<<32)),
		program: p.program,
		env:     slices.Concat(serverEnv, p.env),
		release: p.release,
		size:    p.size,
		network: network.New(),
		cluster: cluster.New(t, 0, serverFlags...),
		history: history.History{Start: time.Now()},
		broken:  map[string]error{},
	}
	t.Cleanup(b.network.Close)
	var founders []string
	for range p.size {
		n := b.newMember()
		founders = append(founders, n.Name+"="+n.proxyAddr)
	}
	if p.release != nil {
		b.startFoundersOnRelease()
	}
	for _, n := range b.members {
		n.Flags = append(n.Flags, "--initial-cluster", strings.Join(founders, ","))
		b.start(n)
	}
	for _, n := range b.members {
		n.AwaitReady()
	}
	return b
}

func (b *testbed) newMember() *node {
	n := &node{Node: b.cluster.NewNode(), settings: hooks.Settings{Seed: b.random.Uint64()}}
	var err error
	n.proxyAddr, err = b.network.Add(n.Name, n.PeerAddr)
	cluster.Must(b.t, err)
	n.Binary = b.programForJoiner()
	n.Env = b.env
	n.Flags = append(n.Flags, "--advertise-peer-addr", n.proxyAddr)
	b.setMembers(append(b.members, n))
	return n
}

func (b *testbed) setMembers(members []*node) {
	b.members = members
	if b.clients != nil {
		b.clients.SetNodes(b.addresses())
	}
}

func (b *testbed) addresses() (nodes []workload.Node) {
	for _, n := range b.members {
		nodes = append(nodes, workload.Node{Name: n.Name, Addr: n.Addr})
	}
	return nodes
}

// logEvent adds an event to the history.
func (b *testbed) logEvent(format string, args ...any) {
	event := history.Event{At: time.Since(b.history.Start), What: fmt.Sprintf(format, args...)}
	b.history.Events = append(b.history.Events, event)
}

// violate records the first failure to keep a promise.
func (b *testbed) violate(promise string, err error) {
	if err != nil && b.broken[promise] == nil {
		b.logEvent("broken: %s: %v", promise, err)
		b.broken[promise] = err
	}
}

// start starts a node that is not running, from what a power loss has left, if any.
func (b *testbed) start(n *node) {
	if n.Running() {
		return
	}
	if n.settings.Edition > 0 && !n.mayStop {
		log := n.Log()
		b.violate(staysUp, fmt.Errorf("%s has ended:\n%s", n, log[max(0, len(log)-600):]))
	}
	if _, err := os.Stat(n.Dir + hooks.RemainsSuffix); err == nil {
		cluster.Must(b.t, os.RemoveAll(n.Dir))
		cluster.Must(b.t, os.Rename(n.Dir+hooks.RemainsSuffix, n.Dir))
	}
	b.configure(n, clearCrash)
	n.mayStop = n.settings.DiskFull || n.settings.AtQuota || n.settings.FailOneIn > 0
	n.justStarted = true
	b.logEvent("start %s; old: %t", n, b.isOld(n))
	n.Start()
}

func (b *testbed) kill(n *node) {
	if n.Running() {
		n.mayStop = true
		n.Kill()
	}
}

func clearCrash(s *hooks.Settings) {
	s.Crash = ""
	s.CrashIn = ""
}

// configure changes a node's settings. The function that it returns reports whether
// these settings, or later ones, have caused an effect.
func (b *testbed) configure(n *node, edit func(*hooks.Settings)) (caused func(hooks.Effect) bool) {
	edit(&n.settings)
	n.settings.Edition++
	data, err := json.Marshal(n.settings)
	cluster.Must(b.t, err)
	path := n.Dir + hooks.SettingsSuffix
	edition := n.settings.Edition
	cluster.Must(b.t, os.WriteFile(path+".tmp", data, 0o600))
	cluster.Must(b.t, os.Rename(path+".tmp", path))
	return func(effect hooks.Effect) bool {
		effects, err := os.ReadFile(n.Dir + hooks.EffectsSuffix)
		if !errors.Is(err, fs.ErrNotExist) {
			cluster.Must(b.t, err)
		}
		for line := range strings.Lines(string(effects)) {
			number, name, _ := strings.Cut(strings.TrimSpace(line), " ")
			if e, _ := strconv.Atoi(number); e >= edition && name == string(effect) {
				return true
			}
		}
		return false
	}
}

// poll reports whether a condition comes true in time.
func poll(timeout time.Duration, holds func() bool) bool {
	deadline := time.Now().Add(timeout)
	for !holds() {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(25 * time.Millisecond)
	}
	return true
}

// await polls until a check passes, and reports whether it did. If not, the promise
// is recorded as broken. Meanwhile it makes the upgrades that the cluster asks for.
func (b *testbed) await(promise string, check func() error) bool {
	var err error
	poll(cluster.Patience, func() bool {
		err = check()
		if err != nil {
			b.upgradeMembersLeftBehind()
		}
		return err == nil || b.broken[staysUp] != nil
	})
	b.violate(promise, err)
	return err == nil
}

// ask is Try with a timeout, since a node under faults may never answer.
func (n *node) ask(timeout time.Duration, args ...string) (resp.Reply, error) {
	conn, err := n.TryDial()
	if err != nil {
		return resp.Reply{}, fmt.Errorf("%s: %w", n, err)
	}
	defer conn.Close()
	timer := time.AfterFunc(timeout, func() { conn.Close() })
	defer timer.Stop()
	reply, err := conn.Try(args...)
	if err != nil {
		err = fmt.Errorf("%s on %s: %w", strings.Join(args, " "), n, err)
	}
	return reply, err
}

// info returns a field of INFO, or "" if the node does not answer soon.
func (n *node) info(field string) string {
	reply, _ := n.ask(probeTimeout/6, "INFO")
	_, rest, _ := strings.Cut(reply.Text, "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

func (n *node) count(field string) int {
	count, _ := strconv.Atoi(n.info(field))
	return count
}

// shuffled returns the members in a random order.
func (b *testbed) shuffled() []*node {
	nodes := slices.Clone(b.members)
	b.random.Shuffle(len(nodes), func(i, j int) {
		nodes[i], nodes[j] = nodes[j], nodes[i]
	})
	return nodes
}

// leaderFirst is shuffled with the leader in front, if a node says that it leads.
func (b *testbed) leaderFirst() []*node {
	nodes := b.shuffled()
	if i := slices.IndexFunc(nodes, func(n *node) bool { return n.info("raft_state") == "leader" }); i > 0 {
		nodes[0], nodes[i] = nodes[i], nodes[0]
	}
	return nodes
}

// victims orders the members for a fault: the leader is first or last, by chance.
func (b *testbed) victims() []*node {
	nodes := b.leaderFirst()
	if b.random.IntN(3) == 0 {
		slices.Reverse(nodes)
	}
	return nodes
}

// minority returns a number of nodes that the cluster can do without.
func (b *testbed) minority() int { return 1 + b.random.IntN(b.size/2) }

func (b *testbed) between(least, most time.Duration) time.Duration {
	return least + time.Duration(b.random.Int64N(int64(most-least)))
}

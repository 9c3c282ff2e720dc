package raftnode

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// testTimeout is how long a test waits for what must happen.
const testTimeout = 30 * time.Second

var (
	seedFlag  = flag.Uint64("seed", 0, "the seed of the random tests; 0 picks one")
	errKilled = errors.New("killed by the test")
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(testTimeout); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func wantCode(t testing.TB, what string, got *fsm.Error, want fsm.Code) {
	t.Helper()
	if got == nil || got.Code != want {
		t.Fatalf("%s gave %v, want %s", what, got, want)
	}
}

// cluster is nodes in one process. Their election timeout is too long to run out,
// unless a test says otherwise, so leaders change when it elects one and never
// because the machine is slow.
type cluster struct {
	*switchboard
	t     testing.TB
	root  string
	base  Config
	nodes []*Node
}

func timedElections(c *Config) { c.ElectionTimeout = 150 * time.Millisecond }

// newCluster founds a cluster. Without timed elections, the first node leads.
func newCluster(t testing.TB, size int, tune ...func(*Config)) *cluster {
	return newClusterOn(newSwitchboard(), t, size, tune...)
}

func newClusterOn(board *switchboard, t testing.TB, size int, tune ...func(*Config)) *cluster {
	c := &cluster{switchboard: board, t: t, root: t.TempDir(), nodes: make([]*Node, size), base: Config{
		Founders: map[string]string{}, ElectionTimeout: time.Hour, RequestTimeout: 400 * time.Millisecond, MinFreeBytes: 1 << 10,
		CatchUpBytes: 1,
	}}
	for i := range size {
		c.base.Founders[fmt.Sprint("n", i)] = fmt.Sprint("n", i)
	}
	for _, change := range tune {
		change(&c.base)
	}
	t.Cleanup(func() {
		for _, n := range c.nodes {
			if n != nil {
				if err := n.Err(); err != nil && !errors.Is(err, errKilled) {
					t.Errorf("%s failed: %v", n.config.Name, err)
				}
				c.kill(n)
			}
		}
	})
	for i := range size {
		c.start(i)
	}
	for _, n := range c.nodes {
		eventually(t, "the cluster is founded", func() bool { return n.members.Cluster() != "" })
	}
	if c.base.ElectionTimeout == time.Hour {
		// A founder that hears of the cluster from another starts without any log.
		c.elect(c.nodes[slices.IndexFunc(c.nodes, func(n *Node) bool { return len(n.link.Raft.Servers()) > 0 })])
		c.converge()
		c.elect(c.nodes[0])
	}
	c.converge()
	return c
}

func (c *cluster) start(i int, tune ...func(*Config)) *Node {
	c.t.Helper()
	config := c.base
	name := fmt.Sprint("n", i)
	config.Name = name
	config.PeerAddr = name
	config.Dir = filepath.Join(c.root, name)
	config.Storage.FS = &gatedFS{FS: vfs.OS()}
	for _, change := range tune {
		change(&config)
	}
	config.Network = c.newPort(config.PeerAddr)
	n, err := Open(config)
	must(c.t, err)
	if i == len(c.nodes) {
		c.nodes = append(c.nodes, nil)
	}
	c.nodes[i] = n
	return n
}

// kill stops a node without its farewells, so that what it had not synced is lost.
func (c *cluster) kill(n *Node) {
	n.fail(errKilled)
	if err := n.Close(); err != nil {
		c.t.Errorf("close %s: %v", n.config.Name, err)
	}
}

func (c *cluster) restart(i int, tune ...func(*Config)) *Node {
	c.t.Helper()
	c.kill(c.nodes[i])
	return c.start(i, tune...)
}

func leads(n *Node) bool {
	_, leading := n.link.Raft.Established()
	return leading
}

func (c *cluster) elect(n *Node) {
	c.t.Helper()
	var stood time.Time
	eventually(c.t, n.config.Name+" leads", func() bool {
		if n.link.Raft.State() != raft.Leader && time.Since(stood) > 2*time.Second {
			stood = time.Now()
			if n.link.Raft.State() == raft.Candidate { // whose round would go on for an hour
				n.link.Transport.Inject(n.ctx, &raft.AppendEntriesRequest{RPCHeader: link.Header(n.members.ID()), Term: n.link.Raft.CurrentTerm() + 1})
			}
			n.link.Transport.Inject(n.ctx, &raft.TimeoutNowRequest{RPCHeader: link.Header(n.members.ID())})
		}
		return leads(n)
	})
}

func (c *cluster) leader() (leader *Node) {
	c.t.Helper()
	eventually(c.t, "there is a leader", func() bool {
		if i := slices.IndexFunc(c.nodes, leads); i >= 0 {
			leader = c.nodes[i]
		}
		return leader != nil
	})
	return leader
}

// converge requires every node to come to hold just these timestamps.
func (c *cluster) converge(want ...uint64) {
	c.t.Helper()
	for _, n := range c.nodes {
		if got := c.read(n); !slices.Equal(got, want) {
			c.t.Fatalf("%s holds %v, want %v", n.config.Name, got, want)
		}
	}
}

// read is a linearizable read, tried until it works.
func (c *cluster) read(n *Node) []uint64 {
	c.t.Helper()
	eventually(c.t, n.config.Name+" can read", func() bool {
		must(c.t, n.Err())
		_, refusal := n.Barrier()
		return refusal == nil
	})
	return c.contents(n)
}

// contents returns the timestamps in a replica as it is.
func (c *cluster) contents(n *Node) (stamps []uint64) {
	c.t.Helper()
	view, err := n.data.Store.View()
	must(c.t, err)
	defer view.Close()
	for entry, err := range view.Log("log").Oldest(storage.All()) {
		must(c.t, err)
		stamps = append(stamps, uint64(entry.Timestamp))
	}
	return stamps
}

// insert returns a command that is idempotent, and about size bytes however it is
// compressed.
func insert(stamp uint64, size int) *fsm.Command {
	value := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(stamp)}).Read(value)
	return &fsm.Command{Op: fsm.OpAdd, Key: "log", Entries: []fsm.Entry{{Stamp: fsm.Stamp{Bits: stamp}, Value: value}}}
}

func (c *cluster) write(n *Node, commands ...*fsm.Command) {
	c.t.Helper()
	for _, command := range commands {
		eventually(c.t, n.config.Name+" can write", func() bool {
			must(c.t, n.Err())
			_, refusal := n.Write(command)
			return refusal == nil
		})
	}
}

// span returns the timestamps from one to another, and inserts for them.
func span(from, through uint64, size int) (stamps []uint64, commands []*fsm.Command) {
	for stamp := from; stamp <= through; stamp++ {
		stamps = append(stamps, stamp)
		commands = append(commands, insert(stamp, size))
	}
	return stamps, commands
}

// forget leaves a leader with a snapshot and no log behind it, once it has noticed
// that a follower is out of reach.
func (c *cluster) forget(leader *Node) {
	c.t.Helper()
	must(c.t, leader.keeper.TakeSnapshot(leader.ctx))
	eventually(c.t, "the log is truncated", func() bool {
		must(c.t, leader.keeper.Truncate(0))
		first, _ := leader.data.Logs.Bounds()
		return first == 0 || first >= leader.data.Snapshots.Latest().Index
	})
}

// gate holds up those who pass until it is opened, or the test ends.
type gate struct {
	arrivals atomic.Int64
	opened   chan struct{}
	open     func()
}

func newGate(t testing.TB) *gate {
	g := &gate{opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	t.Cleanup(g.open)
	return g
}

func (g *gate) pass() {
	g.arrivals.Add(1)
	<-g.opened
}

func (g *gate) reached() bool { return g.arrivals.Load() > 0 }

// hold delays the traffic that matches at a gate.
func (c *cluster) hold(rule func(route) bool) *gate {
	g := newGate(c.t)
	c.setDelay(func(r route) error {
		if rule(r) {
			g.pass()
		}
		return nil
	})
	return g
}

// gatedFS can hold up a rewrite of the Raft log, which all its writes wait for.
type gatedFS struct {
	vfs.FS
	gate atomic.Pointer[gate]
}

func (f *gatedFS) Remove(path string) error {
	if g := f.gate.Load(); g != nil && strings.Contains(path, datadir.LogName) {
		g.pass()
		return errors.New("the rewrite was only for show")
	}
	return f.FS.Remove(path)
}

// hangDisk keeps a node from writing its log until the gate opens.
func (c *cluster) hangDisk(n *Node) *gate {
	g := newGate(c.t)
	n.config.Storage.FS.(*gatedFS).gate.Store(g)
	go func() { _ = n.data.Logs.Rewrite() }()
	eventually(c.t, "the disk hangs", g.reached)
	return g
}

// hangReplica keeps a node from applying and restoring until the gate opens.
func (c *cluster) hangReplica(n *Node) *gate {
	g := newGate(c.t)
	batch, err := n.data.Store.Begin()
	must(c.t, err)
	go func() {
		defer batch.Close()
		g.pass()
	}()
	return g
}

// request sends a node one of Raft's requests, as its transport would.
func request(n *Node, command raft.WithRPCHeader) error {
	answer := make(chan raft.RPCResponse, 1)
	if err := n.link.Transport.Receive(raft.RPC{Command: command, RespChan: answer}); err != nil {
		return err
	}
	return (<-answer).Error
}

// appendOf returns the append with which a leader sends some of its entries.
func (c *cluster) appendOf(leader *Node, from, through uint64) *raft.AppendEntriesRequest {
	req := &raft.AppendEntriesRequest{RPCHeader: link.Header(leader.members.ID()), Term: leader.link.Raft.CurrentTerm()}
	for index := max(from-1, 1); index <= through; index++ {
		entry := new(raft.Log)
		must(c.t, leader.data.Logs.GetLog(index, entry))
		if index < from {
			req.PrevLogEntry = entry.Index
			req.PrevLogTerm = entry.Term
		} else {
			req.Entries = append(req.Entries, entry)
		}
	}
	return req
}

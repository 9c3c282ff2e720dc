// Package cluster runs tidelog processes on loopback, for tests and benchmarks.
package cluster

import (
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/client"
)

// Patience is how long anything may take before a test fails. It is no speed target.
const Patience = 45 * time.Second

// Cluster is some nodes, which end with the test.
type Cluster struct {
	// Nodes lists every node that was made, running or not.
	Nodes []*Node
	// Flags go to each node that is made from now on.
	Flags []string
	// Token and TLS are what the cluster's clients use.
	Token string
	TLS   *tls.Config

	t testing.TB
}

// New returns the founders of a cluster, which are not yet started.
func New(t testing.TB, size int, flags ...string) *Cluster {
	c := &Cluster{Flags: flags, t: t}
	for range size {
		c.NewNode()
	}
	if size > 1 {
		founders := c.InitialCluster()
		for _, n := range c.Nodes {
			n.Flags = append(n.Flags, "--initial-cluster", founders)
		}
	}
	return c
}

// Start returns a running cluster that has a leader.
func Start(t testing.TB, size int, flags ...string) *Cluster {
	t.Helper()
	c := New(t, size, flags...)
	c.StartAll()
	return c
}

// InitialCluster lists all nodes as --initial-cluster wants them.
func (c *Cluster) InitialCluster() string {
	var founders []string
	for _, n := range c.Nodes {
		founders = append(founders, n.Name+"="+n.PeerAddr)
	}
	return strings.Join(founders, ",")
}

// StartAll starts the nodes that are not running, and waits until all can read.
func (c *Cluster) StartAll() {
	c.t.Helper()
	for _, n := range c.Nodes {
		if !n.Running() {
			n.Start()
		}
	}
	for _, n := range c.Nodes {
		n.AwaitReady()
	}
}

// Join starts a new node with --join, and waits until it can read.
func (c *Cluster) Join(flags ...string) *Node {
	c.t.Helper()
	flags = append(flags, "--join", strings.Join(c.Addrs(), ","))
	n := c.NewNode()
	n.Flags = append(n.Flags, flags...)
	n.Start()
	n.AwaitReady()
	return n
}

// Running returns the nodes whose processes are running.
func (c *Cluster) Running() []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return !n.Running() })
}

// Addrs returns the running nodes' client addresses.
func (c *Cluster) Addrs() (addrs []string) {
	for _, n := range c.Running() {
		addrs = append(addrs, n.Addr)
	}
	return addrs
}

// Leader waits for a node that leads, and can read.
func (c *Cluster) Leader() (leader *Node) {
	c.t.Helper()
	Eventually(c.t, "a leader", func() error {
		for _, n := range c.Running() {
			if !n.paused.Load() && n.Info()["raft_state"] == "leader" {
				leader = n
				_, err := n.Try("TX", "NOW")
				return err
			}
		}
		return errors.New("no node leads")
	})
	return leader
}

// Followers returns the running nodes other than the leader.
func (c *Cluster) Followers() []*Node {
	c.t.Helper()
	leader := c.Leader()
	return slices.DeleteFunc(c.Running(), func(n *Node) bool { return n == leader })
}

// Client returns a Go client of the running nodes.
func (c *Cluster) Client() *client.Client {
	c.t.Helper()
	db, err := client.New(client.Options{Addrs: c.Addrs(), Token: c.Token, TLS: c.TLS, Timeout: Patience})
	Must(c.t, err)
	c.t.Cleanup(func() { _ = db.Close() }) // the test may have closed it
	return db
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually polls until a check passes, and ends the test if it never does.
func Eventually(t testing.TB, what string, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s: %v", what, err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// FreeAddrs reserves three adjacent ports until the test ends. They lie below those
// that the system hands out, and a listener on the port before them keeps other
// tests away, so a node that restarts finds them free.
func FreeAddrs(t testing.TB) (addrs [3]string) {
	t.Helper()
	address := func(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }
	Eventually(t, "free ports", func() error {
		base := 10_000 + 4*rand.IntN(5000)
		claim, err := net.Listen("tcp", address(base))
		if err != nil {
			return err
		}
		t.Cleanup(func() { claim.Close() })
		for i := range addrs {
			addrs[i] = address(base + 1 + i)
			probe, err := net.Listen("tcp", addrs[i])
			if err != nil {
				return fmt.Errorf("probe: %w", err)
			}
			probe.Close()
		}
		return nil
	})
	return addrs
}

package cluster

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// Node is one server. Its fields may be changed while it is not running.
type Node struct {
	Name, Dir                string
	Addr, PeerAddr, HTTPAddr string
	// Flags follow those for the fields above.
	Flags []string
	// Binary, if set, replaces the one built from this checkout. Env is added to its environment.
	Binary string
	Env    []string
	// Launcher, if set, is a wrapper command. The server's command line is appended to it.
	Launcher []string

	cluster *Cluster
	t       testing.TB
	logPath string
	paused  atomic.Bool

	mu     sync.Mutex
	cmd    *exec.Cmd
	exited chan struct{}
}

// NewNode adds a node that is not started, and has no flags to find the others by.
func (c *Cluster) NewNode() *Node {
	t := c.t
	root := t.TempDir()
	n := &Node{
		Name:    "n" + strconv.Itoa(len(c.Nodes)),
		Dir:     filepath.Join(root, "data"),
		Flags:   slices.Clone(c.Flags),
		cluster: c,
		t:       t,
		logPath: filepath.Join(root, "log"),
	}
	n.Move()
	c.Nodes = append(c.Nodes, n)
	t.Cleanup(func() {
		n.Kill()
		log := n.Log()
		if strings.Contains(log, "\npanic: ") || strings.Contains(log, "\nfatal error: ") || strings.Contains(log, "DATA RACE") {
			t.Errorf("%s crashed", n.Name)
		}
		if t.Failed() {
			t.Logf("the log of %s ends:\n%s", n.Name, log[max(0, len(log)-8000):])
		}
	})
	return n
}

// Move gives the node new addresses.
func (n *Node) Move() {
	addrs := FreeAddrs(n.t)
	n.Addr = addrs[0]
	n.PeerAddr = addrs[1]
	n.HTTPAddr = addrs[2]
}

// Start starts the process, and does not wait for it.
func (n *Node) Start() {
	n.t.Helper()
	program := n.Binary
	if program == "" {
		program = Binary(n.t)
	}
	log, err := os.OpenFile(n.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	Must(n.t, err)
	defer log.Close()
	args := []string{
		program, "serve", "--name", n.Name, "--data-dir", n.Dir,
		"--addr", n.Addr, "--peer-addr", n.PeerAddr, "--http-addr", n.HTTPAddr,
	}
	args = slices.Concat(n.Launcher, args, n.Flags)
	cmd := Command(context.Background(), args[0], args[1:]...)
	exited := make(chan struct{})
	cmd.Stdout = log
	cmd.Stderr = log
	cmd.Env = append(cmd.Env, n.Env...)
	Must(n.t, cmd.Start())
	go func() {
		defer close(exited)
		_ = cmd.Wait() // Wait reads the outcome from cmd
	}()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cmd = cmd
	n.exited = exited
	n.paused.Store(false)
}

func (n *Node) process() (*exec.Cmd, chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.cmd, n.exited
}

// Running reports whether the process has started and not yet exited.
func (n *Node) Running() bool {
	cmd, exited := n.process()
	select {
	case <-exited:
		return false
	default:
		return cmd != nil
	}
}

// PID returns the id of the latest process.
func (n *Node) PID() int {
	cmd, _ := n.process()
	return cmd.Process.Pid
}

// Signal signals the process, if it is running.
func (n *Node) Signal(signal syscall.Signal) {
	if cmd, _ := n.process(); cmd != nil {
		_ = cmd.Process.Signal(signal) // fails only if it has ended
	}
	if signal == syscall.SIGSTOP || signal == syscall.SIGCONT {
		n.paused.Store(signal == syscall.SIGSTOP)
	}
}

// Wait waits for the process to end, and returns its exit code.
func (n *Node) Wait() int {
	n.t.Helper()
	cmd, exited := n.process()
	select {
	case <-exited:
	case <-time.After(Patience):
		n.Signal(syscall.SIGQUIT) // for its stacks
		<-exited
		n.t.Fatalf("%s did not exit", n.Name)
	}
	return cmd.ProcessState.ExitCode()
}

// Kill is kill -9.
func (n *Node) Kill() {
	if n.Running() {
		n.Signal(syscall.SIGKILL)
		n.Wait()
	}
}

// Stop sends SIGTERM, and expects a clean exit.
func (n *Node) Stop() {
	n.t.Helper()
	n.Signal(syscall.SIGTERM)
	if code := n.Wait(); code != 0 {
		n.t.Fatalf("%s exited with %d after SIGTERM", n.Name, code)
	}
}

// Log returns all that the node's processes have printed.
func (n *Node) Log() string {
	log, _ := os.ReadFile(n.logPath) // none before the first start
	return string(log)
}

// AwaitReady waits until the node answers a read that needs a quorum.
func (n *Node) AwaitReady() {
	n.t.Helper()
	Eventually(n.t, n.Name+" to be ready", func() error {
		if !n.Running() {
			n.t.Fatalf("%s has exited", n.Name)
		}
		_, err := n.Try("TX", "NOW")
		return err
	})
}

// Try runs one command on a new connection. An error reply is an error.
func (n *Node) Try(args ...string) (resp.Reply, error) {
	conn, err := n.TryDial()
	if err != nil {
		return resp.Reply{}, err
	}
	defer conn.Close()
	return conn.Try(args...)
}

// Do is Try for a command that must succeed.
func (n *Node) Do(args ...string) resp.Reply {
	n.t.Helper()
	reply, err := n.Try(args...)
	if err != nil {
		n.t.Fatalf("%s on %s: %v", abbreviate(args), n.Name, err)
	}
	return reply
}

// Info returns the fields of INFO, or none if the node does not answer.
func (n *Node) Info() map[string]string {
	reply, _ := n.Try("INFO")
	fields := map[string]string{}
	for line := range strings.Lines(reply.Text) {
		if name, value, found := strings.Cut(strings.TrimSpace(line), ":"); found {
			fields[name] = value
		}
	}
	return fields
}

// Figure returns a numeric field of INFO.
func (n *Node) Figure(name string) int64 {
	n.t.Helper()
	figure, err := strconv.ParseInt(n.Info()[name], 10, 64)
	if err != nil {
		n.t.Fatalf("%s of %s: %v", name, n.Name, err)
	}
	return figure
}

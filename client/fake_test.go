package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// In a script's reply, hangUp closes the connection after the bytes before it,
// and stall leaves it open but never answers on it again.
const (
	hangUp = "\x00hang up"
	stall  = "\x00stall"
)

const ok = "+OK\r\n"

// A fake is a scripted node. It answers HELLO, ONCE NEW and probes by itself,
// and gives every other command, its words joined by spaces, to the script.
type fake struct {
	addr     string
	listener net.Listener

	mu         sync.Mutex
	script     func(command string) string
	status     fakeStatus
	version1   bool   // it has no NODE STATUS
	probeReply string // replaces the status, unless it is empty
	probes     []string
	token      string
	frozen     bool
	killed     bool
	writers    int
	commands   []string
	connIDs    []int // for each of commands
	conns      []net.Conn
}

type fakeStatus struct {
	state, leaderAddr, clusterID string
	members                      []string
}

func newFake(t *testing.T, script func(command string) string) *fake {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	return serveFake(t, listener, script)
}

func serveFake(t *testing.T, listener net.Listener, script func(command string) string) *fake {
	f := &fake{addr: listener.Addr().String(), listener: listener, script: script, status: fakeStatus{state: "leader"}}
	var serving sync.WaitGroup
	serving.Go(func() {
		for id := 0; ; id++ {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			f.locked(func() {
				// One that was accepted as kill ran would serve on, and hold up the cleanup.
				f.conns = append(f.conns, conn)
				if f.killed {
					conn.Close()
				}
			})
			serving.Go(func() { f.serve(conn, id) })
		}
	})
	t.Cleanup(func() {
		f.kill()
		serving.Wait()
	})
	return f
}

func (f *fake) locked(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

func (f *fake) kill() {
	f.listener.Close()
	f.locked(func() {
		f.killed = true
		for _, conn := range f.conns {
			conn.Close()
		}
	})
}

func (f *fake) follow(leaderAddr string, members ...string) {
	state := "follower"
	if leaderAddr == f.addr {
		state = "leader"
	}
	f.locked(func() {
		f.status = fakeStatus{state: state, leaderAddr: leaderAddr, members: members}
	})
}

func (f *fake) seen() (commands []string) {
	f.locked(func() { commands = slices.Clone(f.commands) })
	return commands
}

func (f *fake) serve(conn net.Conn, id int) {
	defer conn.Close()
	requests := resp.NewReplyReader(conn) // a request has the form of a reply
	stalled := false
	for {
		command := strings.Join(readList(requests, func(int) string { return requests.Text() }), " ")
		if requests.Err() != nil {
			return
		}
		if stalled {
			continue
		}
		reply, closing := strings.CutSuffix(f.answer(command, id), hangUp)
		reply, stalled = strings.CutSuffix(reply, stall)
		if _, err := conn.Write([]byte(reply)); err != nil || closing {
			return
		}
	}
}

func (f *fake) answer(command string, connID int) (reply string) {
	f.locked(func() {
		switch {
		case f.frozen:
			reply = stall
		case strings.HasPrefix(command, "HELLO"):
			reply = "%1\r\n+proto\r\n:3\r\n"
			if f.token != "" && command != "HELLO 3 AUTH default "+f.token {
				reply = "-WRONGPASS no such token\r\n"
			}
		case command == "NODE STATUS" || command == "INFO":
			f.probes = append(f.probes, command)
			reply = f.answerProbe(command)
		case command == "ONCE NEW":
			f.writers++
			reply = fmt.Sprintf(":%d\r\n", 6+f.writers)
		default:
			f.commands = append(f.commands, command)
			f.connIDs = append(f.connIDs, connID)
		}
	})
	if reply == "" {
		reply = f.script(command)
	}
	return reply
}

func (f *fake) answerProbe(command string) string {
	s := f.status
	switch {
	case f.probeReply != "":
		return f.probeReply
	case command == "INFO":
		return bulk(fmt.Sprintf("cluster_id:%s\r\n\r\n# Raft\r\nraft_state:%s\r\nraft_leader_addr:%s\r\nmembers:%s\r\n",
			s.clusterID, s.state, s.leaderAddr, strings.Join(s.members, ",")))
	case f.version1:
		return "-ERR unknown subcommand\r\n"
	}
	var members []string
	for _, addr := range s.members {
		members = append(members, bulk(addr))
	}
	return mapOf("cluster_id", bulk(s.clusterID), "token", mapOf("name", bulk("")), "raft_state", bulk(s.state),
		"raft_term", integer(1), "raft_leader_addr", bulk(s.leaderAddr), "members", array(members...))
}

// replyInOrder is a script that gives the replies in order, and the last one from then on.
func replyInOrder(replies ...string) func(string) string {
	var mu sync.Mutex
	return func(string) string {
		mu.Lock()
		defer mu.Unlock()
		reply := replies[0]
		if len(replies) > 1 {
			replies = replies[1:]
		}
		return reply
	}
}

// gated holds a script's replies back until open is called. The end of the test
// opens the gate too, or a failed test would hang in waiting for its fake.
func gated(t *testing.T, script func(string) string) (held func(string) string, open func()) {
	gate, open := context.WithCancel(t.Context())
	return func(command string) string {
		<-gate.Done()
		return script(command)
	}, open
}

func bulk(s string) string { return fmt.Sprintf("$%d\r\n%s\r\n", len(s), s) }

func integer(n int) string { return fmt.Sprintf(":%d\r\n", n) }

func array(elements ...string) string {
	return fmt.Sprintf("*%d\r\n%s", len(elements), strings.Join(elements, ""))
}

// mapOf takes names, each followed by its encoded value.
func mapOf(pairs ...string) string {
	reply := fmt.Sprintf("%%%d\r\n", len(pairs)/2)
	for pair := range slices.Chunk(pairs, 2) {
		reply += bulk(pair[0]) + pair[1]
	}
	return reply
}

func connect(t testing.TB, options Options) *Client {
	t.Helper()
	c, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

func (f *fake) client(t *testing.T) *Client {
	t.Helper()
	return connect(t, Options{Addrs: []string{f.addr}, Timeout: 20 * time.Second})
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	for !holds() {
		if !sleep(ctx, time.Millisecond) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func wantCommands(t *testing.T, f *fake, want ...string) {
	t.Helper()
	if got := f.seen(); !slices.Equal(got, want) {
		t.Errorf("server saw\n%q, want\n%q", got, want)
	}
}

// wantFailure checks that err matches all of want, and no outcome that want leaves out.
func wantFailure(t *testing.T, err error, want ...error) {
	t.Helper()
	for _, target := range append([]error{ErrNotWritten, ErrOutcomeUnknown}, want...) {
		if got := errors.Is(err, target); got != slices.Contains(want, target) {
			t.Errorf("errors.Is(%v, %v) = %v", err, target, got)
		}
	}
}

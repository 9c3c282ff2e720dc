package operations

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const mebibyte = 1 << 20

// wantPeakBelow checks the most memory that a node has had, where the system tells.
func wantPeakBelow(t *testing.T, n *cluster.Node, limitMiB int) {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.PID()))
	_, rest, found := strings.Cut(string(status), "VmHWM:")
	if err != nil || !found {
		t.Log("the peak of memory is not known here")
		return
	}
	peakKiB, err := strconv.Atoi(strings.Fields(rest)[0])
	must(t, err)
	t.Logf("the peak was %d MiB", peakKiB>>10)
	if peakKiB>>10 > limitMiB {
		t.Errorf("want at most %d MiB", limitMiB)
	}
}

func wantServed(t *testing.T, conn *cluster.Conn) {
	t.Helper()
	expect(t, conn, "TLOG INS served v 1", "OK", "TLOG GET served", "[[v 1]]")
}

// drain returns all that a node sends before it hangs up.
func drain(t *testing.T, conn *cluster.Conn) string {
	t.Helper()
	must(t, conn.SetReadDeadline(time.Now().Add(cluster.Patience)))
	data, err := io.ReadAll(conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("the connection stays open, after %.100q", data)
	}
	return string(data)
}

func TestOversizedRequestsAreRefusedWithoutBeingKept(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1).Nodes[0]
	conn := n.Dial()
	value := strings.Repeat("x", mebibyte)
	many := []string{"TLOG", "ADD", "k", "ENTRIES"}
	for i := range 17 {
		many = append(many, value, strconv.Itoa(i))
	}
	for _, args := range [][]string{
		{"TLOG", "INS", strings.Repeat("k", 1025), "v", "1"}, {"TLOG", "INS", "k", value + "x", "1"}, many,
		append(many[:4:4], strings.Fields(strings.Repeat("v 1 ", 100_001))...),
	} {
		if _, err := conn.Try(args...); err == nil || !strings.HasPrefix(err.Error(), "TOOBIG") {
			t.Errorf("%d arguments gave %v", len(args), err)
		}
		wantServed(t, conn)
	}

	// 300 MiB in one argument are skipped as they come.
	must(t, conn.Send(fmt.Appendf(nil, "*2\r\n$4\r\nECHO\r\n$%d\r\n", 300*mebibyte)))
	chunk := []byte(value)
	for range 300 {
		must(t, conn.Send(chunk))
	}
	must(t, conn.Send([]byte("\r\n")))
	reply, err := conn.Receive()
	must(t, err)
	wantText(t, cluster.Show(reply), "-TOOBIG")
	expect(t, conn, "TLOG KEYS", "[served]")

	for _, request := range []string{"*99999999999999999999\r\n", "*1\r\n$-5\r\n", strings.Repeat("x", 100<<10)} {
		broken := n.Dial()
		must(t, broken.Send([]byte(request)))
		wantText(t, drain(t, broken), "-ERR Protocol error")
	}
	wantPeakBelow(t, n, 200)
}

func TestHalfSentRequestsShareABudgetAndTimeOut(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1, "--client-timeout", "4s").Nodes[0]
	idle := n.Dial()
	args := []string{"TLOG", "ADD", "half", "ENTRIES"}
	for i := range 15 {
		args = append(args, strings.Repeat("x", mebibyte), strconv.Itoa(i))
	}
	request := cluster.Encode(nil, args...)
	var senders sync.WaitGroup
	var conns []*cluster.Conn
	for range 80 { // 1200 MiB in all
		conn := n.Dial()
		conns = append(conns, conn)
		senders.Go(func() { _ = conn.Send(request[:len(request)-3]) }) // a slow one is cut off sooner
	}
	for range 200 { // each declares a mebibyte, and sends none of it
		conn := n.Dial()
		conns = append(conns, conn)
		must(t, conn.Send([]byte("*2\r\n$4\r\nECHO\r\n$1048576\r\n")))
	}
	senders.Wait()
	wantServed(t, n.Dial())
	for _, conn := range conns {
		drain(t, conn)
	}
	wantPeakBelow(t, n, 800)
	if _, err := idle.Try(args...); err != nil { // the budget is whole again, and being idle is no fault
		t.Fatal(err)
	}
}

func TestClientsThatNeverReadAreCutOff(t *testing.T) {
	t.Parallel()
	// The write below waits for the transactions ahead of it, which take CPU time.
	n := cluster.Start(t, 1, "--client-timeout", "2s", "--request-timeout", "30s").Nodes[0]
	for i := range 20 {
		n.Do("TLOG", "INS", "large", strings.Repeat(filler(i), mebibyte/64), strconv.Itoa(i))
	}
	n.Do("NODE", "FLUSH")
	reader := n.Dial()
	// Each asks for hundreds of mebibytes. The ten transactions fit in one Raft entry:
	// a client that is told to try again has no replies left to take, and may stay.
	for i := range 30 {
		conn := n.Dial()
		must(t, conn.Conn.(*net.TCPConn).SetReadBuffer(4<<10))
		command := []string{"TLOG RANGE large - +\r\n", "TX RANGE - +\r\n", "MULTI\r\nTLOG GET large 12\r\nEXEC\r\n"}[i%3]
		must(t, conn.Send([]byte(strings.Repeat(command, 100))))
	}
	wantServed(t, reader)
	awaitSample(t, n, "tidelog_connections", 1)
	expect(t, reader, "TLOG SIZE large", "20")
	wantPeakBelow(t, n, 1024) // for all thirty
	// What a client had sent behind the reply that it never took is not run.
	if ran := scrape(t, n)[`tidelog_requests_total{command="EXEC"}`]; ran > 30 {
		t.Errorf("%v transactions ran for 10 clients", ran)
	}
}

func TestNoWriteOvertakesALargeReadThatMustTryAgain(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1, "--request-timeout", "30s").Nodes[0]
	for i := range 16 {
		n.Do("TLOG", "INS", "large", strings.Repeat(filler(i), mebibyte/64), strconv.Itoa(i))
	}
	var refused []*cluster.Conn
	written := 0
	eventually(t, "large reads to crowd a Raft entry", func() error {
		var conns []*cluster.Conn
		for range 14 {
			conns = append(conns, n.Dial())
			expect(t, conns[len(conns)-1], "MULTI", "OK", "TLOG GET large", "QUEUED", "TLOG DROP other", "QUEUED")
		}
		for i, conn := range conns {
			must(t, conn.Send(fmt.Appendf(nil, "EXEC\r\nTLOG INS after v %d\r\n", written+i)))
		}
		for _, conn := range conns {
			read, readErr := conn.Receive()
			write, writeErr := conn.Receive()
			must(t, errors.Join(readErr, writeErr))
			if len(read.Elements) == 2 {
				wantText(t, cluster.Show(write), "OK")
				written++
				continue
			}
			wantText(t, cluster.Show(read), "-TRYAGAIN")
			wantText(t, cluster.Show(write), "-TRYAGAIN")
			refused = append(refused, conn)
		}
		if refused == nil {
			return errors.New("each had room")
		}
		return nil
	})
	for _, conn := range refused {
		expect(t, conn, "TLOG SIZE after", strconv.Itoa(written))
	}
}

func TestUnreadRepliesOfTransactionsShareABudget(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1, "--client-timeout", "1h").Nodes[0]
	for i := range 15 {
		n.Do("TLOG", "INS", "large", strings.Repeat(filler(i), mebibyte/32), strconv.Itoa(i))
	}
	reader := n.Dial()
	for range 20 {
		conn := n.Dial()
		must(t, conn.Conn.(*net.TCPConn).SetReadBuffer(4<<10))
		expect(t, conn, "MULTI", "OK", "TLOG GET large", "QUEUED", "TLOG DROP other", "QUEUED")
		must(t, conn.Send([]byte("EXEC\r\n")))
		_, err := conn.Read(make([]byte, 1))
		must(t, err)
	}
	awaitSample(t, n, "tidelog_connections", 1+128/15)
	wantServed(t, reader)
}

func TestConnectionsPastTheLimitAreTurnedAway(t *testing.T) {
	t.Parallel()
	const limit = 50
	n := cluster.Start(t, 1, "--max-connections", strconv.Itoa(limit)).Nodes[0]
	awaitSample(t, n, "tidelog_connections", 0)
	var conns []*cluster.Conn
	for range limit {
		conns = append(conns, n.Dial())
		expect(t, conns[len(conns)-1], "PING", "PONG")
	}
	for range 4 * limit {
		wantText(t, drain(t, n.Dial()), "-ERR max number of clients reached")
	}
	wantServed(t, conns[0])
	awaitSample(t, n, "tidelog_connections", limit)
	conns[0].Close()
	awaitSample(t, n, "tidelog_connections", limit-1)
	wantServed(t, n.Dial())
}

func TestBlockedTailEndsWithItsClientWhateverThatSentLast(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1).Nodes[0]
	conn := n.Dial()
	commands := cluster.Encode(nil, "PING")
	commands = cluster.Encode(commands, "TX", "TAIL", "$", "BLOCK", "0")
	must(t, conn.Send(commands))
	_, err := conn.Receive() // which is sent as the tail begins to wait
	must(t, err)
	must(t, conn.Send(cluster.Encode(nil, "QUIT"))) // stays unread, as the closing alert of TLS does
	conn.Close()
	awaitSample(t, n, "tidelog_connections", 0)
}

// What arrives meanwhile waits first in the socket, and then in part inside TLS.
func TestWriteThatArrivesWhileAReadWaitsIsRefusedWithIt(t *testing.T) {
	t.Parallel()
	f := startSecureCluster(t, "--request-timeout", "3s")
	conn := f.as("write")
	f.leader.Kill()
	must(t, conn.Send(cluster.Encode(nil, "TLOG", "SIZE", "k")))
	eventually(t, "the read to wait", func() error {
		if _, metrics := fetch(t, f.follower, f.TLS, "/metrics", f.Token); !strings.Contains(metrics, `{command="TLOG SIZE"} 1`) {
			return errors.New("it is not counted")
		}
		return nil
	})
	must(t, conn.Send(cluster.Encode(nil, "TLOG", "GET", "k", "STALE")))
	must(t, conn.Send(cluster.Encode(nil, "TLOG", "ADD", "k", "BEHIND", "ENTRIES", "v", "1")))
	for range 3 {
		if reply, err := conn.Receive(); !strings.HasPrefix(cluster.Show(reply), "-TRYAGAIN") {
			t.Errorf("got %s, %v", cluster.Show(reply), err)
		}
	}
}

// A web page can make a browser post any body to a port on loopback.
func TestHTTPRequestToTheRESPPortRunsNothing(t *testing.T) {
	t.Parallel()
	n := cluster.Start(t, 1).Nodes[0]
	for _, head := range []string{"POST / HTTP/1.1\r\nHost: localhost", "GET /?a HTTP/1.1", "PUT /x HTTP/1.0", "Host: localhost"} {
		conn := n.Dial()
		must(t, conn.Send([]byte(head+"\r\nContent-Length: 18\r\n\r\nTLOG INS web v 1\r\n")))
		wantText(t, drain(t, conn), "not HTTP")
	}
	expect(t, n.Dial(), "TX NOW", "0")
}

func TestConnectionsLeaveTheStoreItsShareOfOpenFiles(t *testing.T) {
	t.Parallel()
	c := cluster.New(t, 1)
	n := c.Nodes[0]
	n.Launcher = []string{"sh", "-c", `ulimit -n 128 && exec "$@"`, "sh"}
	c.StartAll()
	awaitSample(t, n, "tidelog_connections", 0)
	conn := n.Dial()
	wantServed(t, conn)
	for range 100 {
		n.Dial()
		idle, err := net.Dial("tcp", n.HTTPAddr)
		must(t, err)
		t.Cleanup(func() { idle.Close() })
	}
	wantText(t, drain(t, n.Dial()), "-ERR max number of clients reached")
	expect(t, conn, "NODE COMPACT", "OK")
	wantServed(t, conn)
	wantText(t, n.Log(), "the limit on open files allows fewer connections")
}

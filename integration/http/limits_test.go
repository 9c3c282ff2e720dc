package http

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const (
	mib          = 1 << 20
	maxBodyBytes = 32 * mib
	tooBig       = `413 {"error":{"code":"TOOBIG",...`
)

func TestTheLimitsAreThoseOfRESPToTheByte(t *testing.T) {
	t.Parallel()
	a := startOne(t)
	fill := func(n int) string { return strings.Repeat("x", n) }
	// What a command of 16 entries has beside its values.
	const overhead = len("TLOG"+"ADD"+"k"+"ENTRIES") + 16*len("1")
	for limit, build := range map[string]func(excess int) (key string, values []string){
		"key":     func(excess int) (string, []string) { return fill(1024 + excess), []string{"v"} },
		"value":   func(excess int) (string, []string) { return "k", []string{fill(mib + excess)} },
		"entries": func(excess int) (string, []string) { return "k", slices.Repeat([]string{"v"}, 100_000+excess) },
		"command": func(excess int) (string, []string) {
			return "k", append(slices.Repeat([]string{fill(mib)}, 15), fill(mib-overhead+excess))
		},
	} {
		for excess, want := range []string{"200 ...", tooBig} {
			key, values := build(excess)
			command := []string{"TLOG", "ADD", key, "ENTRIES"}
			entries := []string{}
			for _, value := range values {
				command = append(command, value, "1")
				entries = append(entries, `{"ts":1,"value":"`+value+`"}`)
			}
			got := a.fetch("POST /v1/entries?key=" + key + ` {"entries":[` + strings.Join(entries, ",") + "]}")
			_, err := a.node.Try(command...)
			if !matches(got.String(), want) || (excess == 0) != (err == nil) || err != nil && !strings.HasPrefix(err.Error(), "TOOBIG") {
				t.Errorf("%d past the limit of %s, HTTP gave %s and RESP %v", excess, limit, got, err)
			}
		}
	}
}

// begin sends the head of an insert with one more header, and then some bytes.
func (a api) begin(header, sent string) *net.TCPConn {
	a.t.Helper()
	conn, err := net.Dial("tcp", a.node.HTTPAddr)
	must(a.t, err)
	a.t.Cleanup(func() { conn.Close() })
	must(a.t, conn.SetDeadline(time.Now().Add(cluster.Patience)))
	// A node that has refused the request need not take the rest of it.
	_, _ = fmt.Fprintf(conn, "POST /v1/entries?key=k HTTP/1.1\r\nHost: localhost\r\n%s\r\n\r\n%s", header, sent)
	return conn.(*net.TCPConn)
}

func (a api) wantOn(conn net.Conn, pattern string) {
	a.t.Helper()
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(a.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if got := response.Status[:4] + string(body); err != nil || !matches(got, pattern) {
		a.t.Fatalf("got %s (%v), want %s", got, err, pattern)
	}
}

func length(n int) string { return "Content-Length: " + strconv.Itoa(n) }

func chunk(text string) string { return fmt.Sprintf("%x\r\n%s\r\n", len(text), text) }

const (
	chunked = "Transfer-Encoding: chunked"
	// wholeBody would be a valid one, if its request ended there.
	wholeBody = `{"entries":[{"ts":1,"value":"v"}]}`
)

func TestAnOversizedOrCutBodyWritesNothing(t *testing.T) {
	t.Parallel()
	a := startOne(t)
	a.wantOn(a.begin(length(maxBodyBytes+1), ""), tooBig)
	a.wantOn(a.begin(length(1<<50)+"\r\nExpect: 100-continue", ""), tooBig)
	a.wantOn(a.begin(chunked, chunk(wholeBody+strings.Repeat(" ", maxBodyBytes))+chunk("")), tooBig)
	a.wantOn(a.begin(chunked, chunk(wholeBody)+"not a length\r\n"), "400 ...the body is incomplete...")
	for header, sent := range map[string]string{length(len(wholeBody) + 1): wholeBody, chunked: chunk(wholeBody)} {
		conn := a.begin(header, sent)
		must(t, conn.CloseWrite())
		a.wantOn(conn, "400 ...the body is incomplete...")
	}
	longHeader := a.begin("X-Long: "+strings.Repeat("x", 100<<10), "")
	if status, err := bufio.NewReader(longHeader).ReadString('\n'); !strings.Contains(status, " 431 ") {
		t.Errorf("a long header got %q, %v", status, err)
	}
	a.want("GET /v1/keys", `200 {"keys":[]}`)
	a.wantOn(a.begin(chunked, chunk(wholeBody)+chunk("")), `200 {"t":1,"added":1}...`)
}

func TestAClientThatStallsIsCutOff(t *testing.T) {
	t.Parallel()
	a := startOne(t, "--client-timeout", "2s")
	s := a.tail("")
	inBody := a.begin(length(len(wholeBody)+1), wholeBody)
	inHead := a.begin("", "")
	a.wantOn(inHead, "400 ...") // that one was whole, and the next is not
	_, err := io.WriteString(inHead, "GET /v1/keys HTTP/1.1\r\nHo")
	must(t, err)
	a.wantOn(inBody, "400 ...did not arrive in time...")
	for _, conn := range []net.Conn{inBody, inHead} {
		_, err := io.ReadAll(conn)
		must(t, err)
	}
	// A tail that has been quiet for as long is no stalled client.
	a.node.Do("TLOG", "INS", "k", "first", "2")
	s.wantValues("first")
}

func TestAReplyThatIsLeftUnreadIsCutAndCannotPassForWhole(t *testing.T) {
	t.Parallel()
	a := startOne(t, "--client-timeout", "1s", "--log-level", "debug")
	for ts := range 4 {
		a.node.Do("TLOG", "INS", "k", strings.Repeat("\x00", mib), strconv.Itoa(ts)) // six times as long in JSON
	}
	response := a.open("GET /v1/entries?key=k")
	defer response.Body.Close()
	cluster.Eventually(t, "the node to give up", func() error {
		if !strings.Contains(a.node.Log(), "cut short") {
			return errors.New("it has not said so")
		}
		return nil
	})
	if n, err := io.Copy(io.Discard, response.Body); err == nil {
		t.Errorf("the reply ended as if it were whole, after %d bytes", n)
	}
}

func TestHalfSentBodiesShareABudgetAndGiveItBack(t *testing.T) {
	t.Parallel()
	a := startOne(t)
	// Two of these fit.
	most := strings.Repeat(" ", maxBodyBytes-1)
	statuses := make(chan string, 3)
	var stalled []net.Conn
	for range cap(statuses) {
		conn := a.begin(length(maxBodyBytes), "")
		stalled = append(stalled, conn)
		go func() { _, _ = io.WriteString(conn, most) }() // fails for the one that is refused
		go func() {
			status, _ := bufio.NewReader(conn).ReadString('\n') // fails for the others
			statuses <- status
		}()
	}
	if status := <-statuses; !strings.Contains(status, " 503 ") {
		t.Fatalf("the first reply was %q", status)
	}
	a.want(insert("k", "2", "small"), "200 ...")
	for _, conn := range stalled {
		conn.Close()
	}
	// One more than would fit, if any kept its share.
	for range 3 {
		cluster.Eventually(t, "room for the largest body", func() error {
			body := strings.NewReader(wholeBody + most[len(wholeBody)-1:])
			response, err := web.Post("http://"+a.node.HTTPAddr+"/v1/entries?key=k", "", body)
			if err == nil {
				err = response.Body.Close()
				if response.StatusCode != http.StatusOK {
					err = errors.New(response.Status)
				}
			}
			return err
		})
	}
}

func TestTailsAreLimitedAndLeaveRoomForOtherRequests(t *testing.T) {
	t.Parallel()
	a := startOne(t)
	first := a.open("GET /v1/tail")
	defer first.Body.Close()
	for range 511 {
		a.tail("")
	}
	a.want("GET /v1/tail", "503 ...too many tails...", "GET /v1/keys", "200 ...")
	must(t, first.Body.Close())
	cluster.Eventually(t, "room for a tail", func() error {
		if got := a.do("GET /v1/tail"); got.status != "200" {
			return errors.New(got.body)
		}
		return nil
	})
}

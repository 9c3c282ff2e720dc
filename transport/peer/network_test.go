package peer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/testcerts"
)

var member = raftnode.Hello{Cluster: "ours", From: "a"}

// echo refuses other clusters, and sends back whatever it gets but "hang".
type echo struct{ hanging chan struct{} }

func (echo) Admit(hello raftnode.Hello) error {
	if hello.Cluster == "theirs" {
		return errors.New("another cluster")
	}
	return nil
}

func (echo) Stream(_ raftnode.Hello, conn net.Conn) {
	defer conn.Close()
	_, _ = io.Copy(conn, conn) // until the caller hangs up
}

func (e echo) Answer(ctx context.Context, _ raftnode.Hello, request []byte) []byte {
	if string(request) == "hang" {
		e.hanging <- struct{}{}
		<-ctx.Done()
	}
	return request
}

type testNetwork struct {
	*Network
	echo
	addr string
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start serves on loopback, with a certificate of the authority if there is one.
func start(t *testing.T, authority *testcerts.Pair) testNetwork {
	t.Helper()
	var certificates *auth.Certificates
	if authority != nil {
		own := testcerts.New(t, authority)
		certificates = new(auth.Certificates)
		must(t, certificates.Load(own.Certificate, own.Key, authority.Certificate))
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	n := testNetwork{New(listener, certificates), echo{make(chan struct{}, 1)}, listener.Addr().String()}
	n.Serve(n.echo)
	t.Cleanup(func() { _ = n.Close() }) // the test may have closed it
	return n
}

func (n testNetwork) open() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.conns)
}

func TestCallsAndStreamsCarryAnyBytes(t *testing.T) {
	for _, authority := range []*testcerts.Pair{nil, testcerts.New(t, nil, testcerts.Authority)} {
		a := start(t, authority)
		b := start(t, authority)
		var callers sync.WaitGroup
		for i, size := range []int{0, 1, smallFrameBytes - frameHeaderBytes, smallFrameBytes, smallFrameBytes + 1, 5 << 20} {
			callers.Go(func() {
				for range 3 {
					request := bytes.Repeat([]byte{byte(i)}, size)
					if answer, err := a.Call(t.Context(), b.addr, member, request); err != nil || !bytes.Equal(answer, request) {
						t.Errorf("%d bytes came back as %d: %v", size, len(answer), err)
					}
				}
			})
		}
		callers.Wait()
		if a.open() > 6 {
			t.Errorf("six callers left %d connections", a.open())
		}

		stream, err := a.Dial(t.Context(), b.addr, raftnode.Hello{Cluster: "ours", Stream: "raft"})
		must(t, err)
		_, err = io.WriteString(stream, "{\n")
		must(t, err)
		if got, err := io.ReadAll(io.LimitReader(stream, 2)); string(got) != "{\n" {
			t.Errorf("the stream gave %q, %v", got, err)
		}
	}
}

func TestRefusedCallIsKnownNotToHaveArrived(t *testing.T) {
	authority := testcerts.New(t, nil, testcerts.Authority)
	plain := start(t, nil)
	secure := start(t, authority)
	foreign := start(t, testcerts.New(t, nil, testcerts.Authority))
	gone := start(t, nil)
	_, err := plain.Call(t.Context(), gone.addr, member, nil) // leaves a connection in the pool
	must(t, errors.Join(err, gone.Close()))
	plain.idle[route{gone.addr, member}][0].idleSince = time.Now().Add(-time.Second)
	if _, err := plain.idle[route{gone.addr, member}][0].Read(make([]byte, 1)); err == nil {
		t.Fatal("the pooled connection is still open")
	}
	for _, c := range []struct {
		from, to      testNetwork
		cluster, want string
	}{
		{plain, plain, "theirs", "another cluster"},
		{plain, gone, "ours", "refused"},
		{foreign, secure, "ours", "unknown authority"},
		{plain, secure, "ours", "both nodes use TLS"},
		{secure, plain, "ours", "both nodes use TLS"},
	} {
		_, err := c.from.Call(t.Context(), c.to.addr, raftnode.Hello{Cluster: c.cluster, From: "a"}, nil)
		if !errors.Is(err, raftnode.ErrNotSent) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q and ErrNotSent", err, c.want)
		}
	}
}

func TestCallThatArrivedEndsInDoubt(t *testing.T) {
	a := start(t, nil)
	b := start(t, nil)
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		<-b.hanging
		cancel()
	}()
	if answer, err := a.Call(ctx, b.addr, member, []byte("hang")); err == nil || errors.Is(err, raftnode.ErrNotSent) {
		t.Errorf("got %q, %v", answer, err)
	}
	if a.open() != 0 {
		t.Error("a connection that owes an answer was kept")
	}
}

func TestCloseLetsTheLastAnswerOut(t *testing.T) {
	a := start(t, nil)
	b := start(t, nil)
	go func() {
		<-b.hanging
		_ = b.Close()
	}()
	if answer, err := a.Call(t.Context(), b.addr, member, []byte("hang")); err != nil || string(answer) != "hang" {
		t.Errorf("got %q, %v", answer, err)
	}
}

func TestStrangerMaySendOnlyALittle(t *testing.T) {
	a := start(t, nil)
	b := start(t, nil)
	for size, fits := range map[int]bool{maxNonMemberBytes: true, maxNonMemberBytes + 1: false} {
		if _, err := a.Call(t.Context(), b.addr, raftnode.Hello{}, make([]byte, size)); (err == nil) != fits {
			t.Errorf("%d bytes gave %v", size, err)
		}
	}
}

func TestSilentCallersKeepNoMemberOut(t *testing.T) {
	authority := testcerts.New(t, nil, testcerts.Authority)
	a := start(t, authority)
	b := start(t, authority)
	for range 2 * maxHandshaking {
		silent, err := net.Dial("tcp", b.addr)
		must(t, err)
		defer silent.Close()
	}
	_, err := a.Call(t.Context(), b.addr, member, nil)
	must(t, err)
	if b.open() > maxHandshaking+1 {
		t.Errorf("%d connections are open", b.open())
	}
}

func FuzzReadLine(f *testing.F) {
	for _, seed := range []string{
		`{"cluster":"c","from":"a","max_format":1}` + "\n",
		"null\n",
		"-ERR unknown command\r\n",
		"{" + strings.Repeat(" ", maxLineBytes) + "}\n",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) {
		source := strings.NewReader(input)
		err := readLine(source, new(raftnode.Hello))
		if taken := len(input) - source.Len(); taken > maxLineBytes || err == nil && (input[0] != '{' || input[taken-1] != '\n') {
			t.Fatalf("it took %d bytes, with %v", taken, err)
		}
	})
}

package client

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// newThreeNodes returns three nodes that answer a read with their index. Node 0 leads.
func newThreeNodes(t *testing.T) (nodes [3]*fake) {
	for i := range nodes {
		nodes[i] = newFake(t, replyInOrder(integer(i)))
	}
	elect(nodes, nodes[0].addr)
	return nodes
}

func elect(nodes [3]*fake, leaderAddr string) {
	for _, n := range nodes {
		n.follow(leaderAddr, nodes[0].addr, nodes[1].addr, nodes[2].addr)
	}
}

func servedBy(t *testing.T, c *Client) int64 {
	t.Helper()
	index, err := c.Log("k").Size(t.Context())
	must(t, err)
	return index
}

func TestClientFollowsTheLeaderFromOneSeed(t *testing.T) {
	nodes := newThreeNodes(t)
	c := nodes[2].client(t)
	eventually(t, "the leader serves", func() bool { return servedBy(t, c) == 0 })
	nodes[2].kill()
	elect(nodes, nodes[1].addr)
	eventually(t, "the new leader serves", func() bool { return servedBy(t, c) == 1 })
}

func TestClientLeavesADeadOrHungNode(t *testing.T) {
	for name, fail := range map[string]func(*fake){
		"dead": (*fake).kill,
		"hung": func(f *fake) { f.locked(func() { f.frozen = true }) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := newThreeNodes(t)
			c := connect(t, Options{Addrs: []string{nodes[0].addr}, Timeout: 20 * time.Second, ProbeTimeout: 500 * time.Millisecond})
			servedBy(t, c)
			fail(nodes[0]) // the others still name it as their leader
			if servedBy(t, c) == 0 {
				t.Error("served by the failed node")
			}
		})
	}
}

func TestClientLeavesANodeCutOffFromTheQuorum(t *testing.T) {
	nodes := newThreeNodes(t)
	c := nodes[0].client(t)
	servedBy(t, c)
	elect(nodes, nodes[1].addr)
	nodes[0].follow("")
	eventually(t, "the new leader serves", func() bool { return servedBy(t, c) == 1 })
}

func TestSeedServesWhenTheAdvertisedLeaderIsOfNoUse(t *testing.T) {
	for name, spoil := range map[string]func(*fake){
		"unreachable":     (*fake).kill,
		"another cluster": func(f *fake) { f.locked(func() { f.status.clusterID = "b" }) },
	} {
		t.Run(name, func(t *testing.T) {
			nodes := newThreeNodes(t)
			spoil(nodes[0])
			nodes[1].kill()
			nodes[2].locked(func() { nodes[2].status.clusterID = "a" })
			c := nodes[2].client(t)
			must(t, c.Ping(t.Context()))
			must(t, c.Ping(t.Context()))
			if got := servedBy(t, c); got != 2 {
				t.Errorf("served by node %d", got)
			}
		})
	}
}

func TestRemovedSeedDoesNotEraseTheMembers(t *testing.T) {
	const noLeader = "-TRYAGAIN no leader\r\n"
	nodes := newThreeNodes(t)
	seed := newFake(t, replyInOrder(noLeader))
	seed.follow(nodes[0].addr, seed.addr)
	c := seed.client(t)
	eventually(t, "the leader serves", func() bool { return servedBy(t, c) == 0 })
	seed.follow("", seed.addr)
	for _, n := range nodes[1:] {
		n.locked(func() { n.token = "which keeps the client out" })
	}
	nodes[0].kill()
	eventually(t, "the seed is all there is", func() bool { return c.Ping(t.Context()) == nil })
	elect(nodes, nodes[1].addr)
	nodes[1].locked(func() { nodes[1].token = "" })
	if got := servedBy(t, c); got != 1 {
		t.Errorf("served by node %d", got)
	}
}

func setState(n *fake, state, cluster string) {
	n.locked(func() { n.status = fakeStatus{state: state, clusterID: cluster} })
}

func TestClientFindsARestoredClusterAmongLeftovers(t *testing.T) {
	nodes := newThreeNodes(t)
	setState(nodes[0], "candidate", "a")
	setState(nodes[1], "candidate", "")
	setState(nodes[2], "candidate", "")
	c := connect(t, Options{Addrs: []string{nodes[0].addr, nodes[1].addr, nodes[2].addr}, Timeout: 20 * time.Second})
	must(t, c.Ping(t.Context()))
	setState(nodes[1], "leader", "b")
	eventually(t, "a cluster with a leader is preferred", func() bool { return servedBy(t, c) == 1 })
	nodes[0].kill()
	setState(nodes[2], "leader", "c")
	setState(nodes[1], "follower", "")
	eventually(t, "a wiped node is left", func() bool { return servedBy(t, c) == 2 })
}

func TestClientChangesClusterOnlyWhenItsOwnIsGone(t *testing.T) {
	nodes := newThreeNodes(t)
	setState(nodes[0], "leader", "a")
	setState(nodes[1], "candidate", "a")
	setState(nodes[2], "candidate", "a")
	c := connect(t, Options{Addrs: []string{nodes[0].addr, nodes[1].addr, nodes[2].addr}, Timeout: 20 * time.Second})
	eventually(t, "the leader serves", func() bool { return servedBy(t, c) == 0 })
	setState(nodes[2], "leader", "b")
	for i, n := range nodes[:2] {
		n.kill()
		if got := servedBy(t, c); got != int64(i+1) {
			t.Fatalf("without node %d, served by node %d", i, got)
		}
	}
}

func TestPinnedClientDialsNoOtherNode(t *testing.T) {
	nodes := newThreeNodes(t)
	c := connect(t, Options{Addrs: []string{nodes[1].addr}, Pinned: true})
	servedBy(t, c)
	must(t, c.Ping(t.Context()))
	reply, err := c.Do(t.Context(), "NODE", "FLUSH")
	if err != nil || reply.Int != 1 {
		t.Errorf("Do = %+v, %v", reply, err)
	}
	nodes[0].locked(func() {
		if len(nodes[0].conns) > 0 {
			t.Error("the leader was dialled")
		}
	})
}

func TestUnreachableClusterIsNamedInTheError(t *testing.T) {
	f := newFake(t, nil)
	f.kill()
	c := connect(t, Options{Addrs: []string{f.addr}, Timeout: time.Second})
	wantFailure(t, c.Ping(t.Context()), ErrUnavailable)
	err := c.Log("k").Clear(t.Context())
	wantFailure(t, err, ErrNotWritten, ErrUnavailable, context.DeadlineExceeded)
	if !strings.Contains(err.Error(), f.addr) {
		t.Errorf("%q does not name the address", err)
	}
}

func TestWrongTokenFailsWithoutRetries(t *testing.T) {
	f := newFake(t, replyInOrder(ok))
	f.locked(func() { f.token = "right" })
	err := connect(t, Options{Addrs: []string{f.addr}, Token: "wrong"}).Log("k").Clear(t.Context())
	wantFailure(t, err, ErrNotWritten, ErrWrongPass)
	must(t, connect(t, Options{Addrs: []string{f.addr}, Token: "right"}).Log("k").Clear(t.Context()))
}

func newTLSFake(t *testing.T, clientAuth tls.ClientAuthType) (*fake, *x509.CertPool) {
	issuer := httptest.NewTLSServer(nil) // for its certificate, which names 127.0.0.1
	defer issuer.Close()
	roots := x509.NewCertPool()
	roots.AddCert(issuer.Certificate())
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	config := &tls.Config{Certificates: issuer.TLS.Certificates, ClientAuth: clientAuth}
	return serveFake(t, tls.NewListener(listener, config), replyInOrder(ok)), roots
}

func TestTLSVerifiesTheNode(t *testing.T) {
	f, roots := newTLSFake(t, tls.NoClientCert)
	c := connect(t, Options{Addrs: []string{f.addr}, TLS: &tls.Config{RootCAs: x509.NewCertPool()}})
	err := c.Log("k").Clear(t.Context())
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); !untrusted {
		t.Errorf("with no roots: %v", err)
	}
	must(t, connect(t, Options{Addrs: []string{f.addr}, TLS: &tls.Config{RootCAs: roots}}).Log("k").Clear(t.Context()))
}

func TestMissingClientCertificateFailsWithoutRetries(t *testing.T) {
	f, roots := newTLSFake(t, tls.RequireAnyClientCert)
	c := connect(t, Options{Addrs: []string{f.addr}, TLS: &tls.Config{RootCAs: roots}, Timeout: 20 * time.Second})
	err := c.Log("k").Clear(t.Context())
	if !errors.Is(err, ErrNotWritten) || errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "certificate required") {
		t.Errorf("without a certificate: %v", err)
	}
}

func TestNewRefusesBadOptions(t *testing.T) {
	for want, options := range map[string]Options{
		"not host:port": {Addrs: []string{"localhost"}},
		"one address":   {Addrs: []string{"127.0.0.1:1", "127.0.0.1:2"}, Pinned: true},
		"negative":      {Timeout: -1},
	} {
		if _, err := New(options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("New(%+v) = %v, want %q", options, err, want)
		}
	}
}

func TestClientCompilesInOnlyTheCodec(t *testing.T) {
	out, err := exec.Command("go", "list", "-deps", "-f", "{{if not .Standard}}{{.ImportPath}} {{end}}", ".").Output()
	must(t, err)
	const module = "github.com/tidelogdb/tidelog"
	if got := strings.Join(strings.Fields(string(out)), " "); got != module+"/transport/resp "+module+"/client" {
		t.Errorf("client compiles in %s", got)
	}
}

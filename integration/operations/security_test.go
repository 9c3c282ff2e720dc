package operations

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/raftnode"
)

// secureCluster is a leader and a read replica, with tokens and TLS all round.
type secureCluster struct {
	*cluster.Cluster
	t                *testing.T
	leader, follower *cluster.Node
	certs, authFile  string
	tokens           map[string]string
}

func startSecureCluster(t *testing.T, flags ...string) *secureCluster {
	t.Helper()
	dir := t.TempDir()
	f := &secureCluster{
		t:        t,
		certs:    filepath.Join(dir, "certs"),
		authFile: filepath.Join(dir, "tokens"),
		tokens:   map[string]string{},
	}
	succeed(t, "certs", "--dir", f.certs, "n0", "n1=db.example,192.0.2.1")
	for _, right := range []string{"read", "write", "admin"} {
		f.addToken(right, "--rights", right)
	}
	f.Cluster = cluster.New(t, 1, append(flags, "--auth-file", f.authFile)...)
	f.Token = f.tokens["admin"]
	f.TLS = tlsConfigTrusting(t, f.certs)
	f.leader = f.Nodes[0]
	f.leader.Flags = append(f.leader.Flags, tlsFlags(f.certs, "n0")...)
	f.StartAll()
	f.follower = f.Join(append(tlsFlags(f.certs, "n1"), "--non-voter", "--token", f.Token)...)
	return f
}

func (f *secureCluster) addToken(name string, flags ...string) {
	f.t.Helper()
	f.tokens[name] = strings.TrimSpace(succeed(f.t, append([]string{"token", name, "--auth-file", f.authFile}, flags...)...))
}

func (f *secureCluster) reload() {
	f.t.Helper()
	for _, n := range f.Running() {
		before := strings.Count(n.Log(), "reloaded the tokens") // which come last
		n.Signal(syscall.SIGHUP)
		awaitLog(f.t, n, "reloaded the tokens", before+1)
	}
}

// as connects to the follower with the token of that name, or for "" with none.
func (f *secureCluster) as(name string) *cluster.Conn {
	f.t.Helper()
	conn, err := cluster.Dial(f.follower.Addr, f.TLS)
	must(f.t, err)
	f.t.Cleanup(func() { conn.Close() })
	if name != "" {
		expect(f.t, conn, "AUTH "+f.tokens[name], "OK")
	}
	return conn
}

func tlsFlags(dir, name string) []string {
	base := filepath.Join(dir, name)
	return []string{"--tls-cert", base + ".crt", "--tls-key", base + ".key", "--tls-ca", filepath.Join(dir, "ca.crt")}
}

func tlsConfigTrusting(t *testing.T, certs string) *tls.Config {
	t.Helper()
	authority, err := os.ReadFile(filepath.Join(certs, "ca.crt"))
	must(t, err)
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM(authority)
	return config
}

// fetch gets a path from a node's HTTP port.
func fetch(t *testing.T, n *cluster.Node, secure *tls.Config, path, token string) (code int, body string) {
	t.Helper()
	scheme := "http://"
	if secure != nil {
		scheme = "https://"
	}
	url := scheme + n.HTTPAddr + path
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	must(t, err)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	web := http.Client{Transport: &http.Transport{TLSClientConfig: secure, DisableKeepAlives: true}, Timeout: cluster.Patience}
	response, err := web.Do(request)
	must(t, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(data)
}

func TestClientsNeedTLSAndATokenAndNoSecretIsKept(t *testing.T) {
	t.Parallel()
	f := startSecureCluster(t, "--log-level", "debug", "--pprof")
	ca := filepath.Join(f.certs, "ca.crt")
	n := f.follower
	succeed(t, "add", "k", "v", "--addr", n.Addr, "--tls-ca", ca, "--token", f.tokens["write"])
	wantFailure(t, 1, "token", "get", "k", "--addr", n.Addr, "--tls-ca", ca)
	wantFailure(t, 1, "", "get", "k", "--addr", n.Addr, "--token", f.Token, "--timeout", "300ms")
	const mistyped = "tl_MISTYPEDMISTYPEDMISTYPED"
	expect(t, f.as(""),
		"AUTH "+mistyped, "-WRONGPASS",
		"HELLO 3 AUTH default "+mistyped, "-WRONGPASS",
		"HELLO 3 "+f.Token, "-ERR",
		"PING", "-NOAUTH",
		"HELLO 3 AUTH default "+f.tokens["read"], "{server",
		"TLOG SIZE k", "1",
	)

	for path, codes := range map[string][4]int{ // with no token, a wrong one, read and admin
		"/healthz":                        {200, 200, 200, 200},
		"/readyz":                         {200, 200, 200, 200},
		"/metrics":                        {401, 401, 200, 200},
		"/":                               {200, 200, 200, 200},
		"/debug/pprof/profile?seconds=1":  {401, 401, 403, 200},
		"/debug/pprof/trace?seconds=0.01": {401, 401, 403, 200},
		"/debug/pprof/":                   {401, 401, 403, 200},
		"/debug/pprof/heap":               {401, 401, 403, 200},
		"/debug/pprof/cmdline":            {401, 401, 403, 404},
	} {
		for i, token := range []string{"", mistyped, f.tokens["read"], f.Token} {
			if code, _ := fetch(t, n, f.TLS, path, token); code != codes[i] {
				t.Errorf("%s with token %d gave %d, want %d", path, i, code, codes[i])
			}
		}
	}
	if code, _ := fetch(t, n, nil, "/metrics", f.Token); code != http.StatusBadRequest {
		t.Errorf("plain HTTP gave %d", code)
	}
	for name, valid := range map[string]bool{"n1": true, "db.example": true, "192.0.2.1": true, "localhost": true, "n0": false} {
		conn, err := tls.Dial("tcp", n.Addr, &tls.Config{RootCAs: f.TLS.RootCAs, ServerName: name})
		if (err == nil) != valid {
			t.Errorf("under the name %s: %v", name, err)
		}
		if err == nil {
			must(t, conn.Close())
		}
	}

	// The likeliest slip: a token where its hash belongs.
	kept, err := os.ReadFile(f.authFile)
	must(t, err)
	must(t, os.WriteFile(f.authFile, []byte("ops admin "+f.Token+"\n"), 0o600))
	n.Signal(syscall.SIGHUP)
	awaitLog(t, n, "could not reload the tokens", 1)
	expect(t, f.as("read"), "PING", "PONG")

	help := cluster.Command(t.Context(), cluster.Binary(t), "serve", "--help")
	help.Env = append(help.Env, "TIDELOG_TOKEN="+f.Token)
	helpText, err := help.Output()
	must(t, err)
	_, metrics := fetch(t, n, f.TLS, "/metrics", f.Token)
	identity, err := os.ReadFile(filepath.Join(n.Dir, "IDENTITY"))
	must(t, err)
	key, err := os.ReadFile(filepath.Join(f.certs, "n1.key"))
	must(t, err)
	for i, text := range []string{
		f.leader.Log(),
		n.Log(),
		string(kept),
		string(helpText),
		metrics,
		string(identity),
		n.Do("INFO").Text,
	} {
		for _, secret := range []string{"tl_", strings.Split(string(key), "\n")[1]} {
			if strings.Contains(text, secret) {
				t.Errorf("text %d holds a secret:\n%s", i, text)
			}
		}
	}
	for _, path := range []string{
		f.authFile,
		filepath.Join(f.certs, "ca.key"),
		filepath.Join(f.certs, "n1.key"),
		filepath.Join(n.Dir, "raft.db"),
	} {
		if info, err := os.Stat(path); err != nil || info.Mode()&0o077 != 0 {
			t.Errorf("others can read %s: %v", path, err)
		}
	}
}

func TestPeerNeedsACertificateAndAJoinerAnAdminToken(t *testing.T) {
	t.Parallel()
	f := startSecureCluster(t)
	foreign := t.TempDir()
	succeed(t, "certs", "--dir", foreign, "n2")
	succeed(t, "certs", "--dir", f.certs, "n2") // under the authority that is there
	holding := func(dir string) *tls.Config {
		pair, err := tls.LoadX509KeyPair(filepath.Join(dir, "n2.crt"), filepath.Join(dir, "n2.key"))
		must(t, err)
		return &tls.Config{RootCAs: f.TLS.RootCAs, Certificates: []tls.Certificate{pair}}
	}
	info := f.leader.Info()
	hello := raftnode.Hello{
		Stream:    "raft",
		Cluster:   info["cluster_id"],
		To:        info["node_id"],
		From:      f.follower.Info()["node_id"],
		MaxFormat: 255,
	}
	for name, secure := range map[string]*tls.Config{
		"no TLS":         nil,
		"no certificate": f.TLS,
		"a foreign one":  holding(foreign),
		"ours":           holding(f.certs),
	} {
		conn, err := cluster.Dial(f.leader.PeerAddr, secure)
		must(t, err)
		var verdict struct{ Refusal string }
		err = errors.Join(json.NewEncoder(conn).Encode(hello), json.NewDecoder(conn).Decode(&verdict))
		conn.Close()
		if (err == nil && verdict.Refusal == "") != (name == "ours") {
			t.Errorf("a peer with %s got %+v, %v", name, verdict, err)
		}
	}

	joiner := f.NewNode()
	base := append(slices.Clone(joiner.Flags), "--join", f.leader.Addr)
	for i, token := range []string{"", "tl_WRONG", f.tokens["write"]} {
		joiner.Flags = slices.Concat(base, tlsFlags(f.certs, "n2"))
		joiner.Env = []string{"TIDELOG_TOKEN=" + token}
		joiner.Start()
		wantExit(t, joiner, 1)
		awaitLog(t, joiner, "--join needs an admin token", i+1)
	}
	// With the token, and trusting the cluster, but with a certificate that it does not trust.
	ours, ourErr := os.ReadFile(filepath.Join(f.certs, "ca.crt"))
	theirs, theirErr := os.ReadFile(filepath.Join(foreign, "ca.crt"))
	must(t, errors.Join(ourErr, theirErr, os.WriteFile(filepath.Join(foreign, "ca.crt"), append(ours, theirs...), 0o600)))
	joiner.Flags = slices.Concat(base, tlsFlags(foreign, "n2"))
	joiner.Env = []string{"TIDELOG_TOKEN=" + f.Token}
	joiner.Start()
	awaitLog(t, joiner, "bad certificate", 1)
	awaitMembers(t, f.leader, "n0", "n1*")
}

func TestHangupRevokesTokens(t *testing.T) {
	t.Parallel()
	f := startSecureCluster(t, "--client-timeout", "4s")
	idle := f.as("write")
	queued := f.as("write")
	tail := f.as("write")
	other := f.as("read")
	expect(t, queued, "MULTI", "OK", "TLOG INS k queued 1", "QUEUED")
	for _, conn := range []*cluster.Conn{tail, other} {
		must(t, conn.Send(cluster.Encode(nil, "TX", "TAIL", "0", "BLOCK", "0")))
	}
	eventually(t, "the tails to arrive", func() error {
		if _, metrics := fetch(t, f.follower, f.TLS, "/metrics", f.Token); !strings.Contains(metrics, `{command="TX TAIL"} 2`) {
			return errors.New("they have not")
		}
		return nil
	})

	f.addToken("fresh", "--rights", "write")
	expect(t, f.as(""), "AUTH "+f.tokens["fresh"], "-WRONGPASS")
	file, err := os.ReadFile(f.authFile)
	must(t, err)
	lines := slices.DeleteFunc(strings.SplitAfter(string(file), "\n"), func(line string) bool {
		return strings.HasPrefix(line, "write ")
	})
	must(t, os.WriteFile(f.authFile, []byte(strings.Join(lines, "")), 0o600))
	f.reload()

	expect(t, idle, "TLOG GET k", "-NOAUTH", "AUTH "+f.tokens["write"], "-WRONGPASS")
	expect(t, queued, "EXEC", "-NOAUTH", "AUTH "+f.tokens["fresh"], "OK", "TLOG SIZE k", "0")
	if reply, err := tail.Receive(); err != nil || !strings.HasPrefix(cluster.Show(reply), "-NO") {
		t.Fatalf("the revoked tail got %s, %v", cluster.Show(reply), err)
	}
	expect(t, f.as("fresh"), "TLOG INS k fresh 2", "OK", "TLOG GET k", "[[fresh 2]]")
	reply, err := other.Receive()
	must(t, err)
	wantText(t, cluster.Show(reply), "[ins k fresh 2")
	drain(t, idle) // it keeps its place no longer than one that never had a token
	expect(t, other, "PING", "PONG")
}

func TestHangupRenewsCertificatesAndKeepsThemAfterAMistake(t *testing.T) {
	t.Parallel()
	f := startSecureCluster(t)
	n := f.follower
	old := f.as("write")
	serials := func() (serials []string) {
		for _, addr := range []string{n.Addr, n.HTTPAddr} {
			conn, err := tls.Dial("tcp", addr, f.TLS)
			must(t, err)
			serials = append(serials, conn.ConnectionState().PeerCertificates[0].SerialNumber.String())
			must(t, conn.Close())
		}
		return serials
	}
	first := serials()
	wantFailure(t, 1, "n1.crt exists", "certs", "--dir", f.certs, "n1")
	must(t, errors.Join(os.Remove(filepath.Join(f.certs, "n1.crt")), os.Remove(filepath.Join(f.certs, "n1.key"))))
	f.addToken("fresh")
	f.reload()
	wantText(t, n.Log(), "could not reload the certificates")
	expect(t, f.as("fresh"), "PING", "PONG")
	if kept := serials(); !slices.Equal(kept, first) {
		t.Errorf("the certificates went from %v to %v", first, kept)
	}
	succeed(t, "certs", "--dir", f.certs, "n1")
	f.reload()
	if renewed := serials(); renewed[0] == first[0] || renewed[1] != renewed[0] {
		t.Errorf("the certificates went from %v to %v", first, renewed)
	}
	expect(t, old, "TLOG INS k v 1", "OK")
	f.leader.Stop() // for new connections between the two
	f.leader.Start()
	n.AwaitReady()
}

// The test holds the ports on loopback, so not even a broken guard opens one beyond it.
func TestListeningBeyondLoopbackNeedsTokensAndPeerTLS(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	addrs := cluster.FreeAddrs(t)
	for _, addr := range addrs {
		held, err := net.Listen("tcp", addr)
		must(t, err)
		defer held.Close()
	}
	data := filepath.Join(dir, "data")
	tokens := []string{"--auth-file", filepath.Join(dir, "tokens")}
	certificates := tlsFlags(dir, "n0")
	succeed(t, "certs", "--dir", dir, "n0")
	succeed(t, append([]string{"token", "ops"}, tokens...)...)
	serve := func(port int, host string, flags ...string) []string {
		given := addrs
		given[port] = strings.Replace(given[port], "127.0.0.1", host, 1)
		args := []string{"serve", "--data-dir", data, "--addr", given[0], "--peer-addr", given[1], "--http-addr", given[2]}
		return append(args, flags...)
	}
	for port, host := range []string{"0.0.0.0", "", "[::]"} {
		for _, flags := range [][]string{nil, tokens, certificates, slices.Concat(tokens, certificates[:4])} {
			wantFailure(t, 2, "listens beyond loopback", serve(port, host, flags...)...)
		}
	}
	// These pass the guard, and stop at the first port, which is on loopback.
	for _, flags := range [][]string{{"--insecure"}, slices.Concat(tokens, certificates)} {
		wantFailure(t, 1, addrs[0]+" is already in use", serve(2, "0.0.0.0", flags...)...)
	}
	wantFailure(t, 2, "others cannot connect to it", serve(0, "127.0.0.1", "--advertise-addr", "0.0.0.0:7379")...)
	if _, err := os.Stat(data); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the data directory gives %v", err)
	}
}

func TestTokenAndCertsRefuseMistakes(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	file := filepath.Join(dir, "tokens")
	wantFailure(t, 2, "read, write or admin", "token", "a", "--auth-file", file, "--rights", "root")
	wantFailure(t, 2, "cannot have a prefix", "token", "a", "--auth-file", file, "--rights", "admin", "--prefix", "p")
	wantFailure(t, 2, "--prefix is empty", "token", "a", "--auth-file", file, "--prefix", "")
	wantFailure(t, 2, "name must be", "token", "a b", "--auth-file", file)
	wantFailure(t, 2, "not a node's name", "certs", "--dir", dir, "../n0")
	wantFailure(t, 2, "is taken", "certs", "--dir", dir, "ca")
	wantFailure(t, 2, "neither a host name", "certs", "--dir", dir, "n0", "n1=db:7379")
	if made, _ := os.ReadDir(dir); len(made) > 0 {
		t.Errorf("left behind: %v", made)
	}
	must(t, os.WriteFile(file, []byte("some other file\n"), 0o600))
	wantFailure(t, 1, "is not a token file", "token", "a", "--auth-file", file)
}

func TestRemovedMembersCertificateMakesNoPeer(t *testing.T) {
	t.Parallel()
	f := startSecureCluster(t)
	succeed(t, "certs", "--dir", f.certs, "n2")
	witness := f.Join(append(tlsFlags(f.certs, "n2"), "--token", f.Token)...)
	awaitMembers(t, f.leader, "n0", "n1*", "n2")
	// A wiped member is only replaced, and keeps its certificate.
	wipe(t, f.follower)
	f.follower.Start()
	f.follower.AwaitReady()

	f.leader.Do("ADMIN", "REMOVE", "n1")
	wantExit(t, f.follower, 0, "removed from its cluster")
	eventually(t, "the other voter to learn of it", func() error {
		if identity, err := os.ReadFile(filepath.Join(witness.Dir, "IDENTITY")); !strings.Contains(string(identity), "revoked") {
			return errors.Join(errors.New("it has not"), err)
		}
		return nil
	})
	f.leader.Do("ADMIN", "TRANSFER", "n2")
	witness.Stop()
	witness.Start()
	succeed(t, "rebuild", "--data-dir", f.follower.Dir)
	f.follower.Start()
	awaitLog(t, f.follower, "that certificate was revoked when n1 was removed", 1)
	awaitMembers(t, f.leader, "n0", "n2")

	f.follower.Kill()
	must(t, errors.Join(os.Remove(filepath.Join(f.certs, "n1.crt")), os.Remove(filepath.Join(f.certs, "n1.key"))))
	succeed(t, "certs", "--dir", f.certs, "n1")
	f.follower.Start()
	awaitMembers(t, f.leader, "n0", "n1*", "n2")
}

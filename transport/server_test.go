package transport

import (
	"bufio"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/peer"
	"github.com/tidelogdb/tidelog/transport/resp"
)

const testTimeout = 30 * time.Second

// testServer is a cluster of one in this process, on real sockets.
type testServer struct {
	t                  *testing.T
	node               *raftnode.Node
	respAddr, httpAddr string
	// tokens and writers are by the name of a grant.
	tokens, writers map[string]string
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	return listener
}

// startServer gives each grant with any right a token.
func startServer(t *testing.T, grants []auth.Grant) *testServer {
	s := &testServer{t: t, tokens: map[string]string{}, writers: map[string]string{}}
	var file string
	for _, grant := range grants {
		if grant.Right != auth.None {
			token, line, err := auth.NewToken(grant)
			must(t, err)
			s.tokens[grant.Name] = token
			file += line + "\n"
		}
	}
	config := Config{RESP: listen(t), HTTP: listen(t), Tokens: new(auth.Tokens), RequestTimeout: testTimeout}
	must(t, config.Tokens.Load([]byte(file)))
	s.respAddr = config.RESP.Addr().String()
	s.httpAddr = config.HTTP.Addr().String()

	peers := listen(t)
	node, err := raftnode.Open(raftnode.Config{
		Dir: t.TempDir(), PeerAddr: peers.Addr().String(), Network: peer.New(peers, nil), RequestTimeout: testTimeout, MinFreeBytes: 1 << 10,
	})
	must(t, err)
	t.Cleanup(func() { must(t, node.Close()) })
	s.node = node
	server, err := Serve(node, config)
	must(t, err)
	t.Cleanup(func() { must(t, server.Close()) })
	return s
}

// doAll sends commands on a new connection, and returns their replies as text.
func (s *testServer) doAll(token string, lines ...string) (replies []string) {
	conn, err := net.Dial("tcp", s.respAddr)
	must(s.t, err)
	defer conn.Close()
	must(s.t, conn.SetDeadline(time.Now().Add(testTimeout)))
	reader := resp.NewReplyReader(conn)
	do := func(line string) string {
		_, err := io.WriteString(conn, line+"\r\n")
		must(s.t, err)
		reply := reader.Reply()
		must(s.t, reader.Err())
		return show(reply)
	}
	if secret := s.tokens[token]; secret != "" && do("AUTH "+secret) != "OK" {
		s.t.Fatalf("the token %s was refused", token)
	}
	for _, line := range lines {
		replies = append(replies, do(line))
	}
	return replies
}

func (s *testServer) do(token, line string) string { return s.doAll(token, line)[0] }

func show(reply resp.Reply) string {
	switch {
	case reply.Kind == resp.ReplyError:
		return "-" + reply.Text
	case reply.Kind == resp.ReplyInt:
		return strconv.FormatInt(reply.Int, 10)
	case len(reply.Elements) == 0:
		return reply.Text
	}
	items := make([]string, len(reply.Elements))
	for i, element := range reply.Elements {
		items[i] = show(element)
	}
	return "[" + strings.Join(items, " ") + "]"
}

// writerOf returns a ONCE id of the token's own or, if it may have none, the admin's.
func (s *testServer) writerOf(token string) string {
	if s.writers[token] == "" {
		s.writers[token] = s.do(token, "ONCE NEW")
		if isDenial(s.writers[token]) {
			s.writers[token] = s.do("admin", "ONCE NEW")
		}
	}
	return s.writers[token]
}

// call returns the body of an HTTP reply, the first line of a stream, or a refusal as RESP spells it.
func (s *testServer) call(token, method, target, body string) string {
	request, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.httpAddr+target, strings.NewReader(body))
	must(s.t, err)
	if secret := s.tokens[token]; secret != "" {
		request.Header.Set("Authorization", "Bearer "+secret)
	}
	response, err := (&http.Client{Timeout: testTimeout}).Do(request)
	must(s.t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		var refusal struct {
			Error struct{ Code, Message string }
		}
		must(s.t, json.NewDecoder(response.Body).Decode(&refusal))
		return "-" + refusal.Error.Code + " " + refusal.Error.Message
	}
	if response.Header.Get("Content-Type") == "text/event-stream" {
		line, err := bufio.NewReader(response.Body).ReadString('\n')
		must(s.t, err)
		return line
	}
	text, err := io.ReadAll(response.Body)
	must(s.t, err)
	return string(text)
}

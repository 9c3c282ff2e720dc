package operations

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestMain(m *testing.M) { cluster.Main(m) }

var (
	must       = cluster.Must
	eventually = cluster.Eventually
	succeed    = cluster.Succeed
)

func manual(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile("../../docs/operations.md")
	must(t, err)
	return string(text)
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("want %q in:\n%s", part, text)
		}
	}
}

// wantFailure runs tidelog, and expects an exit code and some words on standard error.
func wantFailure(t *testing.T, code int, words string, args ...string) cluster.Result {
	t.Helper()
	result := cluster.Run(t, args...)
	if result.Code != code || !strings.Contains(result.Stderr, words) {
		t.Fatalf("tidelog %s: want exit %d and %q, got %d:\n%s%s",
			strings.Join(args, " "), code, words, result.Code, result.Stdout, result.Stderr)
	}
	return result
}

func wantExit(t *testing.T, n *cluster.Node, code int, words ...string) {
	t.Helper()
	if got := n.Wait(); got != code {
		t.Fatalf("%s exited with %d, want %d", n.Name, got, code)
	}
	wantText(t, n.Log(), words...)
}

func awaitLog(t *testing.T, n *cluster.Node, words string, times int) {
	t.Helper()
	eventually(t, n.Name+" to log "+words, func() error {
		if got := strings.Count(n.Log(), words); got < times {
			return fmt.Errorf("it has, %d times of %d", got, times)
		}
		return nil
	})
}

// ask runs a command that is given as one line, and shows its reply.
func ask(t *testing.T, conn *cluster.Conn, line string) string {
	t.Helper()
	must(t, conn.Send(cluster.Encode(nil, strings.Fields(line)...)))
	reply, err := conn.Receive()
	if err != nil {
		t.Fatalf("%s: %v", line, err)
	}
	return cluster.Show(reply)
}

// expect takes pairs of a command and how its reply must start.
func expect(t *testing.T, conn *cluster.Conn, script ...string) {
	t.Helper()
	for pair := range slices.Chunk(script, 2) {
		if got := ask(t, conn, pair[0]); !strings.HasPrefix(got, pair[1]) {
			t.Fatalf("%s gave %.300q, want %q", pair[0], got, pair[1])
		}
	}
}

// awaitMembers waits until a node sees exactly these members, all well. A name
// that ends in * has no vote.
func awaitMembers(t *testing.T, n *cluster.Node, want ...string) {
	t.Helper()
	eventually(t, fmt.Sprint("the members ", want), func() error {
		reply, err := n.Try("ADMIN", "MEMBERS")
		var got []string
		for _, m := range reply.Elements {
			name := m.Field("name").Text
			if m.Field("role").Text == "nonvoter" {
				name += "*"
			}
			got = append(got, strings.TrimSpace(name+" "+m.Field("problem").Text))
		}
		if err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("%s sees %q", n.Name, got)
		}
		return err
	})
}

type status struct {
	Available bool
	Leader    string
	Members   []struct {
		Name, Role, Version, Problem string
		PeerAddr                     string `json:"peer_addr"`
		Reachable                    bool
		Lag                          int64
		DiskBytes                    int64 `json:"disk_bytes"`
		DiskFreeBytes                int64 `json:"disk_free_bytes"`
		Condition                    string
		Heals                        int
		SetAside                     []string `json:"set_aside"`
	}
}

func statusOf(t *testing.T, n *cluster.Node) (s status) {
	t.Helper()
	must(t, json.Unmarshal([]byte(succeed(t, "status", "--json", "--addr", n.Addr)), &s))
	return s
}

func verify(t *testing.T, n *cluster.Node) {
	t.Helper()
	wantText(t, succeed(t, "verify", "--addr", n.Addr), "Every member is intact")
}

package operations

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// scrape returns a node's samples, by their names with any labels.
func scrape(t *testing.T, n *cluster.Node) map[string]float64 {
	t.Helper()
	code, body := fetch(t, n, nil, "/metrics", "")
	if code != http.StatusOK {
		t.Fatalf("/metrics gave %d: %s", code, body)
	}
	samples := map[string]float64{}
	for line := range strings.Lines(body) {
		if cut := strings.LastIndexByte(line, ' '); line[0] != '#' {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[cut:]), 64)
			must(t, err)
			samples[line[:cut]] = value
		}
	}
	return samples
}

func awaitSample(t *testing.T, n *cluster.Node, name string, want float64) {
	t.Helper()
	eventually(t, name, func() error {
		if got, found := scrape(t, n)[name]; !found || got != want {
			return fmt.Errorf("it is %v (listed: %v), want %v", got, found, want)
		}
		return nil
	})
}

func wantProbes(t *testing.T, n *cluster.Node, health, readiness int) {
	t.Helper()
	for path, want := range map[string]int{"/healthz": health, "/readyz": readiness} {
		if code, _ := fetch(t, n, nil, path, ""); code != want {
			t.Errorf("%s gave %d, want %d", path, code, want)
		}
	}
}

func TestMetricsAndProbesFollowTheCluster(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 2, "--request-timeout", "2s", "--log-format", "json")
	leader := c.Leader()
	follower := c.Followers()[0]
	conn := leader.Dial()
	expect(t, conn,
		"TLOG INS k a 1", "OK",
		"TLOG INS k b 2", "OK",
		"TLOG ADD brief TTL 1 ENTRIES v 1", "[3 1]",
		"TLOG INS", "-BADCOMMAND",
		"NODE COMPACT", "OK",
		"NODE SNAPSHOT", "OK",
		"TLOG GET k", "[[b 2] [a 1]]",
	)
	labels := fmt.Sprintf("{id=%q,member=%q}", follower.Info()["node_id"], follower.Name)
	for name, want := range map[string]float64{
		`requests_total{command="TLOG INS"}`: 2,
		`errors_total{code="BADCOMMAND"}`:    1,
		"last_t":                             3,
		"logs":                               2,
		"connections":                        1,
		"raft_is_leader":                     1,
		"raft_has_leader":                    1,
		"l0_segments":                        0,
		"l1_segments":                        1,
		"no_space":                           0,
		"expiry_overdue_seconds":             0,
		"member_reachable" + labels:          1,
		"member_lag_entries" + labels:        0,
	} {
		awaitSample(t, leader, "tidelog_"+name, want)
	}
	samples := scrape(t, leader)
	for _, name := range []string{
		`request_seconds_count{kind="read"}`, `request_seconds_count{kind="write"}`,
		"group_commands_count", "group_bytes_sum", "raft_sync_seconds_count",
		"raft_term", "raft_applied_index", "compactions_total", "flushes_total", "expiry_ticks_total",
		"cache_bytes", "cache_misses_total",
		"segment_bytes", "history_bytes", "disk_free_bytes", "snapshots_taken_total", "read_rounds_total",
	} {
		if samples["tidelog_"+name] <= 0 {
			t.Errorf("%s is %v", name, samples["tidelog_"+name])
		}
	}
	wantDocumented(t, leader)
	awaitSample(t, follower, "tidelog_raft_is_leader", 0)
	wantProbes(t, follower, http.StatusOK, http.StatusOK)
	if code, _ := fetch(t, leader, nil, "/debug/pprof/", ""); code != http.StatusNotFound {
		t.Errorf("without --pprof, its index gave %d", code)
	}

	follower.Kill()
	awaitSample(t, leader, "tidelog_member_reachable"+labels, 0)
	awaitSample(t, leader, "tidelog_raft_has_leader", 0)
	wantProbes(t, leader, http.StatusOK, http.StatusServiceUnavailable)
	follower.Start()
	leader.AwaitReady()
	wantProbes(t, leader, http.StatusOK, http.StatusOK)

	// Seconds without a quorum, and many failed polls, make only a few lines.
	awaitLog(t, leader, "back in contact", 1)
	log := leader.Log()
	for line := range strings.Lines(log) {
		var record struct{ Time, Level, Msg string }
		err := json.Unmarshal([]byte(line), &record)
		if err != nil || record.Msg == "" || strings.Count(log, strconv.Quote(record.Msg)) > 8 {
			t.Fatalf("the log is noisy, or no JSON: %s", errors.Join(err, errors.New(line)))
		}
	}
}

// wantDocumented compares the metrics that a node has with those in the manual.
func wantDocumented(t *testing.T, n *cluster.Node) {
	t.Helper()
	text := manual(t)
	_, body := fetch(t, n, nil, "/metrics", "")
	for _, match := range regexp.MustCompile(`# TYPE tidelog_(\w+)`).FindAllStringSubmatch(body, -1) {
		if !strings.Contains(text, "`"+match[1]+"`") {
			t.Errorf("docs/operations.md does not list %s", match[1])
		}
	}
	for _, name := range regexp.MustCompile(`\btidelog_\w+`).FindAllString(text, -1) {
		wantText(t, body, "\n"+name)
	}
}

package http

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// An example is a command, which may go on after a backslash, and its output.
var example = regexp.MustCompile("(?m)^\\$ ((?:.*\\\\\n)*.*)\n((?:(?:[^$`\n].*)?\n)*)")

// The examples run in order on an empty node, with only its port changed.
func TestEveryExampleInTheManualRuns(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip("the examples need curl")
	}
	manual, err := os.ReadFile("../../docs/http.md")
	must(t, err)
	a := startOne(t)
	found := example.FindAllStringSubmatch(string(manual), -1)
	if len(found) == 0 || len(found) != strings.Count(string(manual), "\n$ ") {
		t.Fatalf("found %d examples", len(found))
	}
	for _, e := range found {
		cmd := cluster.Command(t.Context(), "sh", "-c", strings.ReplaceAll(e[1], "127.0.0.1:7381", a.node.HTTPAddr))
		cmd.Env = append(cmd.Env, "no_proxy=*", "TOKEN=unchecked")
		got, err := cmd.Output()
		// The tail ends by curl's --max-time.
		if err != nil && !strings.Contains(e[1], "--max-time") || !matches(strings.TrimSpace(string(got)), strings.TrimSpace(e[2])) {
			t.Errorf("$ %s\n%s(error: %v), want\n%s", e[1], got, err, e[2])
		}
	}
	for _, operation := range a.operations {
		if !strings.Contains(string(manual), "`"+operation+"`") {
			t.Errorf("the manual lacks %s", operation)
		}
	}
}

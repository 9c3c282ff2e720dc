package tools

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

var (
	fencedBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")
	// A command may have a here-document. What follows, up to the next one, is its output.
	prompted = regexp.MustCompile(`(?m)^\$ (.*<<'EOF'\n(?s:.*?)\nEOF|.*)\n`)
)

// The examples run in order, in one directory, on an empty cluster. In their
// output, "..." stands for any text within a line.
func TestEveryExampleInTheCommandLineManualRuns(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile(checkout + "/docs/cli.md")
	must(t, err)
	dir := t.TempDir()
	env := []string{"PATH=" + pathWithProgram(t), "TIDELOG_ADDR=" + cluster.Start(t, 1).Nodes[0].Addr}
	blocks := fencedBlock.FindAllStringSubmatch(string(manual), -1)
	if len(blocks) == 0 {
		t.Fatal("the manual has no examples")
	}
	for _, block := range blocks {
		outputs := prompted.Split(block[2], -1)
		if block[1] != "console" || outputs[0] != "" {
			t.Fatalf("no way to run:\n%s", block[0])
		}
		for i, example := range prompted.FindAllStringSubmatch(block[2], -1) {
			line := example[1]
			want := outputs[i+1]
			cmd := command(t, "bash", "-o", "pipefail", "-c", line)
			cmd.Dir = dir
			cmd.Env = append(cmd.Env, env...)
			got, err := cmd.CombinedOutput()
			pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(want), `\.\.\.`, ".*") + "$"
			wantFailure := strings.Contains(want, "tidelog: ")
			if wantFailure != (err != nil) || !regexp.MustCompile(pattern).Match(got) {
				t.Errorf("$ %s\n%s(error: %v), want\n%s", line, got, err, want)
			}
		}
	}
}

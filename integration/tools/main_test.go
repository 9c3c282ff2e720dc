package tools

import (
	"bytes"
	"fmt"
	"iter"
	"os/exec"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestMain(m *testing.M) { cluster.Main(m) }

var (
	command = cluster.CommandFor
	must    = cluster.Must
)

// output runs a command that must succeed.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd, err, stdout, &stderr)
	}
	return string(stdout)
}

// formatResult renders a call's result with %v, or its error, to compare it.
func formatResult[R any](result R, err error) string {
	if err != nil {
		return "error: " + err.Error()
	}
	return fmt.Sprint(result)
}

func expect(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func collect[E any](seq iter.Seq2[E, error]) (elements []E, err error) {
	for element, err := range seq {
		if err != nil {
			return elements, err
		}
		elements = append(elements, element)
	}
	return elements, nil
}

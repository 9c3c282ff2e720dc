package tools

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"os/exec"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// programLimit ends a program that hangs. It leaves room to compile one.
const programLimit = 3 * time.Minute

func TestMain(m *testing.M) { cluster.Main(m) }

var must = cluster.Must

func command(t testing.TB, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), programLimit)
	t.Cleanup(cancel)
	cmd := cluster.Command(ctx, program, args...)
	cmd.WaitDelay = time.Second
	return cmd
}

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

// shown renders a call's result with %v, or its error, to compare it.
func shown[R any](result R, err error) string {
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

package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// BinaryVariable names a server to test in place of one built from this checkout.
const BinaryVariable = "TEST_TIDELOG_BINARY"

var buildDir string

// Main runs a package's tests, and removes the binary that they shared.
func Main(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "tidelog-test-"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(buildDir) }()
	m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	if path := os.Getenv(BinaryVariable); path != "" {
		return path, nil
	}
	if buildDir == "" {
		return "", errors.New("the package's TestMain must call cluster.Main")
	}
	path := filepath.Join(buildDir, "tidelog")
	cmd := exec.Command("go", "build", "-o", path, "github.com/tidelogdb/tidelog/cmd/tidelog")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, out)
	}
	return path, nil
})

// Binary returns the path of the tidelog program, which it builds once.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	Must(t, err)
	return path
}

// Command returns a command that ends with the test's process at the latest, and
// that sees none of the caller's TIDELOG_ variables.
func Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	for _, variable := range os.Environ() {
		if !strings.HasPrefix(variable, "TIDELOG_") {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	dieWithParent(cmd)
	return cmd
}

// programLimit ends a program that hangs. It leaves room to compile one.
const programLimit = 3 * time.Minute

// CommandFor returns a Command that ends with a test, or sooner if it hangs.
func CommandFor(t testing.TB, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), programLimit)
	t.Cleanup(cancel)
	cmd := Command(ctx, program, args...)
	cmd.WaitDelay = time.Second
	return cmd
}

// Result is how a run of the program ended.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs tidelog to its end.
func Run(t testing.TB, args ...string) Result {
	t.Helper()
	return RunProgram(t, Binary(t), args...)
}

// RunProgram is Run for another build of tidelog.
func RunProgram(t testing.TB, program string, args ...string) Result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := CommandFor(t, program, args...)
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	if err := cmd.Run(); cmd.ProcessState == nil || !cmd.ProcessState.Exited() {
		t.Fatalf("tidelog %s: %v\n%s", strings.Join(args, " "), err, &stderr)
	}
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: cmd.ProcessState.ExitCode()}
}

// Succeed is Run for a command that must exit with 0. It returns the output.
func Succeed(t testing.TB, args ...string) string {
	t.Helper()
	result := Run(t, args...)
	if result.Code != 0 {
		t.Fatalf("tidelog %s exited with %d:\n%s%s", strings.Join(args, " "), result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

package tools

import (
	"bufio"
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const checkout = "../.."

// buildOutside builds a user's program in a module of its own, which it sets up
// with the manual's command.
func buildOutside(t *testing.T) string {
	root, err := filepath.Abs(checkout)
	must(t, err)
	manual, err := os.ReadFile(filepath.Join(root, "docs/client.md"))
	must(t, err)
	setup := regexp.MustCompile("(?s)```sh\n(.*?)```").FindSubmatch(manual)
	if setup == nil {
		t.Fatal("the manual does not say how to use the module")
	}
	dir := t.TempDir()
	module := filepath.Join(dir, "outside")
	must(t, os.Symlink(root, filepath.Join(dir, "tidelog")))
	must(t, os.CopyFS(module, os.DirFS(filepath.Join(root, "client/testdata/outside"))))
	build := command(t, "sh", "-ec", "go mod init outside\n"+string(setup[1])+"go build")
	build.Dir = module
	build.Env = append(build.Env, "GOPROXY=off", "GOWORK=off", "GOFLAGS=")
	output(t, build)
	return filepath.Join(module, "outside")
}

func TestOutsideModuleWritesPagesAndTailsThroughALeaderKill(t *testing.T) {
	t.Parallel()
	program := buildOutside(t)
	c := cluster.Start(t, 3)
	// The program is given only the node that will be killed, so it must discover the others.
	leader := c.Leader()
	cmd := command(t, program, leader.Addr)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdin, err := cmd.StdinPipe()
	must(t, err)
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())

	lines := bufio.NewScanner(stdout)
	lines.Scan()
	if lines.Text() == "running" {
		c.Leader().Kill()
	}
	must(t, stdin.Close())
	lines.Scan()
	if err := cmd.Wait(); err != nil || lines.Text() != "ok" || len(c.Running()) != 2 {
		t.Fatalf("the program ended with %q, %v:\n%s", lines.Text(), err, &stderr)
	}
}

// A test in package client makes sure that docs/client.md quotes only these.
func TestClientExamplesRun(t *testing.T) {
	t.Parallel()
	source, err := os.ReadFile(checkout + "/client/example_test.go")
	must(t, err)
	cmd := command(t, "go", "test", "-count=1", "-vet=off", "-v", "-run=^Example", checkout+"/client")
	cmd.Env = append(cmd.Env, "TIDELOG_EXAMPLE_ADDRS="+cluster.Start(t, 1).Nodes[0].Addr)
	got := output(t, cmd)
	passed := strings.Count(got, "--- PASS: Example")
	all := bytes.Count(source, []byte("\nfunc Example"))
	if passed != all {
		t.Errorf("%d of %d examples ran:\n%s", passed, all, got)
	}
}

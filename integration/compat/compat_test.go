//go:build compat

package compat

import (
	"bytes"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const (
	// Another python3 on the PATH would not see Debian's packages.
	python  = "/usr/bin/python3"
	nodeDir = "testdata/node"
)

// The clients share one cluster, with keys of their own. Each is tried on the
// leader and on a follower, which has to forward.
func TestRedisClients(t *testing.T) {
	if _, err := os.Stat(filepath.Join(nodeDir, "node_modules")); err != nil {
		t.Fatalf("run `npm ci` in integration/compat/%s first: %v", nodeDir, err)
	}
	leader, follower := startCluster(t)
	for role, addr := range map[string]string{"leader": leader, "follower": follower} {
		for name, test := range map[string]func(*testing.T, target){
			"go-redis RESP2":        func(t *testing.T, on target) { testGoRedis(t, on, 2) },
			"go-redis RESP3":        func(t *testing.T, on target) { testGoRedis(t, on, 3) },
			"go-redis resending":    testGoRedisResending,
			"redis-cli one-shot":    testCLIOneShot,
			"redis-cli interactive": testCLIInteractive,
			"redis-cli pipe":        testCLIPipe,
			"redis-benchmark":       testBenchmark,
			"redis-py":              script(python, "testdata/redis_py.py"),
			"node-redis":            script("node", nodeDir+"/redis.js"),
			"ioredis":               script("node", nodeDir+"/ioredis.js"),
		} {
			t.Run(role+"/"+name, func(t *testing.T) { test(t, newTarget(t, addr)) })
		}
	}
	t.Run("manual", func(t *testing.T) { testManual(t, newTarget(t, follower)) })
}

// A target is a node, and a key that no other test uses, even as a prefix.
type target struct{ addr, host, port, key string }

func newTarget(t *testing.T, addr string) target {
	host, port, err := net.SplitHostPort(addr)
	must(t, err)
	return target{addr, host, port, t.Name() + ":"}
}

// script runs a program that makes its own assertions.
func script(interpreter, path string) func(*testing.T, target) {
	return func(t *testing.T, on target) {
		if got := output(t, command(t, interpreter, path, on.host, on.port, on.key)); got != "ok\n" {
			t.Errorf("%s printed %q", path, got)
		}
	}
}

// testManual runs each example, and compares what it prints with the text block after it.
func testManual(t *testing.T, on target) {
	manual, err := os.ReadFile("../../docs/redis-clients.md")
	must(t, err)
	examples := regexp.MustCompile("(?s)```(\\w+)\n(.*?)```\n(?:\n```text\n(.*?)```)?").FindAllStringSubmatch(string(manual), -1)
	if len(examples) == 0 {
		t.Fatal("the manual has no examples")
	}
	for _, example := range examples {
		language := example[1]
		code := example[2]
		want := example[3]
		t.Run(language, func(t *testing.T) {
			const defaultPort = "7379"
			if !strings.Contains(code, defaultPort) {
				t.Fatalf("this example cannot be pointed at the test's cluster:\n%s", code)
			}
			got := output(t, interpret(t, language, strings.ReplaceAll(code, defaultPort, on.port)))
			if want != "" && got != want {
				t.Errorf("%s\nprinted\n%s\nwant\n%s", code, got, want)
			}
		})
	}
}

func interpret(t *testing.T, language, code string) *exec.Cmd {
	switch language {
	case "sh":
		return command(t, "sh", "-ec", code)
	case "python":
		return command(t, python, "-c", code)
	case "js":
		cmd := command(t, "node", "--input-type=module", "-e", code)
		cmd.Dir = nodeDir
		return cmd
	case "go":
		path := filepath.Join(t.TempDir(), "main.go")
		must(t, os.WriteFile(path, []byte(code), 0o600))
		return command(t, "go", "run", path)
	}
	t.Fatalf("no way to run %s", language)
	return nil
}

// output runs cmd, which must succeed without a warning.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil || stderr.Len() > 0 {
		t.Fatalf("%v: error %v\n%s%s", cmd, err, stdout, &stderr)
	}
	return string(stdout)
}

//go:build compat

package compat

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/creack/pty"
)

func (on target) cli(t *testing.T, args ...string) *exec.Cmd {
	return command(t, "redis-cli", append([]string{"-h", on.host, "-p", on.port}, args...)...)
}

func (on target) expectCLI(t *testing.T, want string, args ...string) {
	t.Helper()
	if got := strings.TrimSpace(output(t, on.cli(t, args...))); got != want {
		t.Errorf("redis-cli %q printed %q, want %q", args, got, want)
	}
}

func testCLIOneShot(t *testing.T, on target) {
	on.expectCLI(t, "PONG", "PING")
	on.expectCLI(t, "OK", "TLOG", "INS", on.key, "two words", "1")
	on.expectCLI(t, "OK", "-3", "tlog", "ins", on.key, "last", "18446744073709551615")
	for _, protocol := range []string{"-2", "-3"} {
		on.expectCLI(t, "last\n18446744073709551615\ntwo words\n1", protocol, "TLOG", "GET", on.key)
	}

	cmd := on.cli(t)
	cmd.Stdin = strings.NewReader(fmt.Sprintf("MULTI\nTLOG INS %[1]s more 2\nTLOG SIZE %[1]s\nEXEC\n", on.key))
	if got := output(t, cmd); got != "OK\nQUEUED\nQUEUED\nOK\n3\n" {
		t.Errorf("a transaction printed %q", got)
	}
}

// On a terminal redis-cli also reads COMMAND DOCS, and aborts if it is ill-typed.
func testCLIInteractive(t *testing.T, on target) {
	for _, protocol := range []string{"-2", "-3"} {
		key := on.key + protocol
		cmd := on.cli(t, protocol)
		cmd.Env = append(os.Environ(), "TERM=xterm", "REDISCLI_HISTFILE="+os.DevNull, "REDISCLI_RCFILE="+os.DevNull)
		terminal, err := pty.StartWithSize(cmd, &pty.Winsize{Rows: 50, Cols: 200})
		must(t, err)
		defer terminal.Close()

		// Whatever is typed before the prompt is thrown away. A read fails once
		// redis-cli has ended, or been ended for hanging.
		unread := ""
		await := func(want string) {
			t.Helper()
			chunk := make([]byte, 4096)
			for !strings.Contains(unread, want) {
				n, err := terminal.Read(chunk)
				unread += string(chunk[:n])
				if err != nil {
					t.Fatalf("waiting for %q: %v, after %q", want, err, unread)
				}
			}
			_, unread, _ = strings.Cut(unread, want)
		}
		for _, step := range []struct{ typed, shown string }{
			{"TLOG INS " + key + ` "two words" 7`, "OK"},
			{"TLOG GET " + key, "1) 1) \"two words\"\r\n   2) (integer) 7"},
			{"TLOG INS " + key, "(error) BADCOMMAND"},
			{"help tlog ins", "summary:"},
			{"MULTI", "OK"},
			{"TLOG SIZE " + key, "QUEUED"},
			{"EXEC", "1) (integer) 1"},
			{"quit", ""},
		} {
			await(on.addr)
			_, err := io.WriteString(terminal, step.typed+"\r")
			must(t, err)
			await("\r\n")
			await(step.shown)
		}
		must(t, cmd.Wait())
	}
}

func testCLIPipe(t *testing.T, on target) {
	var input strings.Builder
	for ts := 1000; ts < 6000; ts++ {
		fmt.Fprintf(&input, "TLOG INS %s inline %d\r\n", on.key, ts)
		fmt.Fprintf(&input, "*5\r\n$4\r\nTLOG\r\n$3\r\nINS\r\n$%d\r\n%s\r\n$3\r\n\x00\r\n\r\n$4\r\n%d\r\n", len(on.key), on.key, ts)
	}
	fmt.Fprintf(&input, "MULTI\r\nTLOG INS %s queued 1\r\nEXEC\r\n", on.key)
	cmd := on.cli(t, "--pipe")
	cmd.Stdin = strings.NewReader(input.String())
	if got := output(t, cmd); !strings.Contains(got, "errors: 0, replies: 10003") {
		t.Errorf("redis-cli --pipe printed %q", got)
	}
	on.expectCLI(t, "10001", "TLOG", "SIZE", on.key)
}

// redis-benchmark exits with 1 on an error reply, and warns if CONFIG GET fails it.
func testBenchmark(t *testing.T, on target) {
	run := func(args ...string) {
		t.Helper()
		args = append([]string{"-h", on.host, "-p", on.port, "-n", "2000", "-q"}, args...)
		if got := output(t, command(t, "redis-benchmark", args...)); !strings.Contains(got, "requests per second") {
			t.Errorf("redis-benchmark %q printed %q", args, got)
		}
	}
	on.expectCLI(t, "OK", "TLOG", "CREATE", on.key, "DUPLICATES")
	run("-t", "ping")
	run("-r", "1000000", "TLOG", "INS", on.key, "value", "__rand_int__")
	run("-P", "10", "TLOG", "INS", on.key, "value", "*")
	run("-P", "10", "TLOG", "GET", on.key, "10")
	on.expectCLI(t, "4000", "TLOG", "SIZE", on.key)
}

package tools

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// TestScripts runs testdata/*.txtar. Beside testscript's commands they have:
//
//	serve N [FLAG...]   start N nodes, and point TIDELOG_ADDR at them; also sets $HTTP_ADDR
//	kill-leader         kill the leader
//	tidelog ARG...      run the program, which must exit with 0
//	exits CODE ARG...   run the program, which must exit with CODE
//	terminal CODE ANSWER ARG...
//	                    run it on a terminal, type ANSWER, and keep the screen as stdout
//	await TEXT FILE     wait until FILE holds TEXT
//	setenv NAME         set a variable to the last stdout
func TestScripts(t *testing.T) {
	t.Parallel()
	files, err := filepath.Glob("testdata/*.txtar")
	if err != nil || len(files) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, file := range files {
		// Each script has a test of its own around it, which owns its cluster.
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txtar"), func(t *testing.T) {
			t.Parallel()
			s := &script{t: t, program: cluster.Binary(t)}
			testscript.Run(t, testscript.Params{
				Files: []string{file},
				Setup: func(env *testscript.Env) error {
					// Without this a script that starts no server would reach a developer's own.
					env.Setenv("TIDELOG_ADDR", cluster.FreeAddrs(t)[0])
					env.Setenv("PATH", pathWithProgram(t))
					return nil
				},
				Cmds: map[string]func(*testscript.TestScript, bool, []string){
					"serve":       s.serve,
					"kill-leader": func(*testscript.TestScript, bool, []string) { s.cluster.Leader().Kill() },
					"tidelog": func(ts *testscript.TestScript, _ bool, args []string) {
						s.exits(ts, false, append([]string{"0"}, args...))
					},
					"exits":    s.exits,
					"terminal": s.terminal,
					"await":    s.await,
					"setenv": func(ts *testscript.TestScript, _ bool, args []string) {
						ts.Setenv(args[0], strings.TrimSpace(ts.ReadFile("stdout")))
					},
				},
			})
		})
	}
}

// pathWithProgram returns a PATH on which a shell finds the tidelog under test.
func pathWithProgram(t *testing.T) string {
	dir := t.TempDir()
	program, err := filepath.Abs(cluster.Binary(t))
	must(t, err)
	must(t, os.Symlink(program, filepath.Join(dir, "tidelog")))
	return dir + string(os.PathListSeparator) + os.Getenv("PATH")
}

type script struct {
	t       *testing.T
	program string
	cluster *cluster.Cluster
}

func (s *script) serve(ts *testscript.TestScript, _ bool, args []string) {
	size, err := strconv.Atoi(args[0])
	ts.Check(err)
	s.cluster = cluster.New(s.t, size, args[1:]...)
	s.cluster.Token = ts.Getenv("TIDELOG_TOKEN")
	if ca := slices.Index(args, "--tls-ca"); ca >= 0 {
		s.cluster.TLS = tlsConfigTrusting(ts, args[ca+1])
	}
	s.cluster.StartAll()
	ts.Setenv("TIDELOG_ADDR", strings.Join(s.cluster.Addrs(), ","))
	ts.Setenv("HTTP_ADDR", s.cluster.Nodes[0].HTTPAddr)
}

func tlsConfigTrusting(ts *testscript.TestScript, caFile string) *tls.Config {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(ts.ReadFile(caFile)))
	return &tls.Config{RootCAs: roots}
}

func (s *script) exits(ts *testscript.TestScript, negated bool, args []string) {
	if negated {
		ts.Fatalf("name the exit code instead")
	}
	expectExit(ts, ts.Exec(s.program, args[1:]...), args[0])
}

func expectExit(ts *testscript.TestScript, err error, want string) {
	code := 0
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		code = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(code) != want {
		ts.Fatalf("exit code %d, want %s", code, want)
	}
}

func (s *script) terminal(ts *testscript.TestScript, _ bool, args []string) {
	cmd := command(s.t, s.program, args[2:]...)
	cmd.Dir = ts.MkAbs(".")
	cmd.Env = []string{"TIDELOG_ADDR=" + ts.Getenv("TIDELOG_ADDR")}
	cmd.SysProcAttr = nil
	terminal, err := pty.StartWithSize(cmd, &pty.Winsize{Rows: 24, Cols: 100})
	ts.Check(err)
	defer terminal.Close()
	var screen string
	chunk := make([]byte, 4096)
	controlKeys := strings.NewReplacer("^C\n", "\x03", "^D\n", "\x04")
	// A read fails once the program has ended.
	for err == nil {
		var n int
		n, err = terminal.Read(chunk)
		screen += string(chunk[:n])
		if n > 0 && strings.HasSuffix(screen, "[y/N] ") {
			_, err = io.WriteString(terminal, controlKeys.Replace(args[1]+"\n"))
		}
	}
	_, err = io.WriteString(ts.Stdout(), strings.ReplaceAll(screen, "\r\n", "\n"))
	ts.Check(err)
	expectExit(ts, cmd.Wait(), args[0])
}

func (s *script) await(ts *testscript.TestScript, _ bool, args []string) {
	for deadline := time.Now().Add(cluster.Patience); ; time.Sleep(20 * time.Millisecond) {
		text, err := os.ReadFile(ts.MkAbs(args[1]))
		if strings.Contains(string(text), args[0]) {
			return
		}
		if time.Now().After(deadline) {
			ts.Fatalf("%s holds %q: %v", args[1], text, err)
		}
	}
}

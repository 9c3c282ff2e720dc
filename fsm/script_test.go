package fsm

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
)

// TestScripts runs the cases in testdata. A case starts at a line "== promise",
// on an empty machine whose clock is at 1000. Its other lines are
//
//	command -> reply   a command as parse reads it; without a reply, it must succeed
//	CLOCK n            commits a tick with that stamp
//	DUE n              requires NextDue to be n, or "never"
//	WATCH key          adds a watch to the next EXEC
//
// Each case runs again with a compaction and a restart after every line.
func TestScripts(t *testing.T) {
	paths := must(filepath.Glob("testdata/*.txt"))
	if len(paths) == 0 {
		t.Fatal("no scripts")
	}
	for _, path := range paths {
		for _, script := range strings.Split("\n"+string(must(os.ReadFile(path))), "\n== ")[1:] {
			lines := strings.Split(strings.TrimSpace(script), "\n")
			t.Run(lines[0], func(t *testing.T) { runScript(t, lines[1:], func(*replica) {}) })
			t.Run(lines[0]+", restarting", func(t *testing.T) {
				runScript(t, lines[1:], func(r *replica) {
					check(r.t, r.store.Compact())
					r.restart(r.image())
				})
			})
		}
	}
}

func runScript(t *testing.T, lines []string, between func(*replica)) {
	r := newReplica(t, storage.Config{MemtableBytes: 1 << 20})
	r.do("TICK")
	var watches []Watch
	for _, line := range lines {
		command, want, _ := strings.Cut(line, " -> ")
		switch name, arg, _ := strings.Cut(command, " "); name {
		case "CLOCK":
			r.stamp = storage.Instant(parseUint(arg))
			r.do("TICK")
		case "DUE":
			if due := r.NextDue(); arg == "never" && due != storage.Never || arg != "never" && uint64(due) != parseUint(arg) {
				t.Fatalf("%s: got %d", line, due)
			}
		case "WATCH":
			watches = append(watches, must(r.Watch(arg)))
		default:
			c := parse(command)
			if c.Op == OpExec {
				c.Watches = watches
				watches = nil
			}
			if got := r.run(c); want == "" && got.failed() || want != "" && got.String() != want {
				t.Fatalf("%s\n got %v", line, got)
			}
		}
		between(r)
	}
}

//go:build upgrade

package upgrade

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/internal/releases"
)

var (
	must       = cluster.Must
	eventually = cluster.Eventually
)

var buildDir string

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "tidelog-upgrade-"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(buildDir) }()
	cluster.Main(m)
}

// release is a release with the paths of its programs.
type release struct {
	releases.Release
	tidelog string
	load    string // testdata/load, built against the release's client
}

var buildReleases = sync.OnceValues(func() ([]release, error) {
	var all []release
	for _, r := range releases.All {
		built, err := buildRelease(r, filepath.Join(buildDir, r.Name))
		if err != nil {
			return nil, err
		}
		all = append(all, built)
	}
	return all, nil
})

func buildRelease(r releases.Release, dir string) (release, error) {
	source := filepath.Join(dir, "source")
	if err := r.Extract(".", source); err != nil {
		return release{}, err
	}
	if err := os.CopyFS(filepath.Join(source, "cmd", "load"), os.DirFS("testdata/load")); err != nil {
		return release{}, err
	}
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags", "-X main.version="+r.Name,
		"-o", dir, "./cmd/tidelog", "./cmd/load")
	cmd.Dir = source
	if out, err := cmd.CombinedOutput(); err != nil {
		return release{}, fmt.Errorf("build release %s: %w\n%s", r.Name, err, out)
	}
	return release{Release: r, tidelog: filepath.Join(dir, "tidelog"), load: filepath.Join(dir, "load")}, nil
}

// forEachRelease runs a test against each release.
func forEachRelease(t *testing.T, test func(*testing.T, release)) {
	forReleasesBelow(t, releases.CurrentClusterVersion+1, test)
}

// forReleasesBelow runs a test against each release that lacks a cluster version.
func forReleasesBelow(t *testing.T, clusterVersion int, test func(*testing.T, release)) {
	t.Parallel()
	all, err := buildReleases()
	must(t, err)
	for _, r := range all {
		if r.ClusterVersion < clusterVersion {
			t.Run(r.Name, func(t *testing.T) { test(t, r) })
		}
	}
}

// run runs the release's command line.
func (r release) run(t *testing.T, args ...string) cluster.Result {
	t.Helper()
	return cluster.RunProgram(t, r.tidelog, args...)
}

// succeed is run for a command that must exit with 0. It returns the output.
func (r release) succeed(t *testing.T, args ...string) string {
	t.Helper()
	result := r.run(t, args...)
	if result.Code != 0 {
		t.Fatalf("the released tidelog %s exited with %d:\n%s%s", strings.Join(args, " "), result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("want %q in:\n%s", part, text)
		}
	}
}

// ask sends commands in one pipeline, and returns their replies as cluster.Show does.
func ask(t *testing.T, n *cluster.Node, commands ...string) []string {
	t.Helper()
	conn, err := n.TryDial()
	must(t, err)
	defer conn.Close()
	var request []byte
	for _, command := range commands {
		request = cluster.Encode(request, strings.Fields(command)...)
	}
	must(t, conn.Send(request))
	var replies []string
	for _, command := range commands {
		reply, err := conn.Receive()
		if err != nil {
			t.Fatalf("%s on %s: %v", command, n.Name, err)
		}
		replies = append(replies, cluster.Show(reply))
	}
	return replies
}

// play sends a script of lines such as "TLOG SIZE k => 0" in one pipeline, and checks
// the replies. One that ends in ... is a prefix.
func play(t *testing.T, n *cluster.Node, script string) {
	t.Helper()
	var commands, wants []string
	for line := range strings.Lines(strings.TrimSpace(script)) {
		command, want, _ := strings.Cut(strings.TrimSpace(line), " => ")
		commands = append(commands, command)
		wants = append(wants, want)
	}
	for i, got := range ask(t, n, commands...) {
		prefix, isPrefix := strings.CutSuffix(wants[i], "...")
		matches := got == wants[i] || (isPrefix && strings.HasPrefix(got, prefix))
		if !matches {
			t.Fatalf("%s on %s gave %.300q, want %q", commands[i], n.Name, got, wants[i])
		}
	}
}

//go:build release

package release

import (
	"debug/elf"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const module = "github.com/tidelogdb/tidelog"

func run(t *testing.T, dir string, env []string, program string, args ...string) string {
	t.Helper()
	cmd := cluster.Command(t.Context(), program, args...)
	cmd.Dir = dir
	cmd.Env = append(cmd.Env, env...)
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", program, args, err, out)
	}
	return strings.TrimSpace(string(out))
}

func runCluster(t *testing.T, binary string) *cluster.Cluster {
	c := cluster.New(t, 3)
	for _, node := range c.Nodes {
		node.Binary = binary
	}
	c.StartAll()
	run(t, t.TempDir(), nil, binary, "add", "chat", "hello", "--addr", c.Nodes[0].Addr)
	if got := run(t, t.TempDir(), nil, binary, "get", "chat", "--addr", c.Nodes[2].Addr); !strings.Contains(got, "hello") {
		t.Errorf("read back %q", got)
	}
	return c
}

func TestArchiveRunsACluster(t *testing.T) {
	dist, err := filepath.Abs("../../dist")
	cluster.Must(t, err)
	if sums := run(t, dist, nil, "shasum", "-a", "256", "-c", "SHA256SUMS"); strings.Count(sums, ": OK") != 4 {
		t.Errorf("the checksums cover:\n%s", sums)
	}
	archives, _ := filepath.Glob(filepath.Join(dist, "tidelog_*_"+runtime.GOOS+"_"+runtime.GOARCH+".tar.gz"))
	if len(archives) != 1 {
		t.Fatalf("the archives for this machine are %v", archives)
	}
	dir := t.TempDir()
	run(t, dir, nil, "tar", "-xzf", archives[0], "--strip-components", "1")
	for _, name := range []string{"README.md", "tidelog.service", "docs/commands.md"} {
		_, err := os.Stat(filepath.Join(dir, name))
		cluster.Must(t, err)
	}
	binary := filepath.Join(dir, "tidelog")
	if version := strings.Fields(run(t, dir, nil, binary, "version"))[1]; !strings.Contains(archives[0], "_"+version+"_") {
		t.Errorf("%s holds version %s", archives[0], version)
	}
	if program, err := elf.Open(binary); err == nil {
		defer program.Close()
		if program.Section(".interp") != nil {
			t.Error("the binary is not static")
		}
	}
	runCluster(t, binary)
}

const importer = `package main

import (
	"context"
	"fmt"
	"os"

	"` + module + `/client"
)

func main() {
	db, err := client.New(client.Options{Addrs: os.Args[1:]})
	if err != nil {
		panic(err)
	}
	defer db.Close()
	fmt.Println(db.Log("chat").Size(context.Background()))
}
`

// It installs the last commit, so uncommitted changes are not tested.
func TestInstallAndImportFromGit(t *testing.T) {
	root := t.TempDir()
	repository := filepath.Join(root, "tidelog.git")
	run(t, root, nil, "git", "init", "--quiet", "--bare", repository)
	run(t, repository, nil, "git", "config", "receive.shallowUpdate", "true")
	run(t, ".", nil, "git", "push", "--quiet", repository, "HEAD:refs/heads/main", "HEAD:refs/tags/v0.0.1")
	// A module cache of its own keeps that version out of the real one, which feeds it.
	env := []string{
		"GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://" + repository + ".insteadOf",
		"GIT_CONFIG_VALUE_0=https://" + module,
		"GOPRIVATE=" + module,
		"GOSUMDB=off",
		"GOFLAGS=-modcacherw -trimpath",
		"CGO_ENABLED=0",
		"GOBIN=" + root,
		"GOMODCACHE=" + filepath.Join(root, "cache"),
		"GOPROXY=file://" + run(t, ".", nil, "go", "env", "GOMODCACHE") + "/cache/download," + run(t, ".", nil, "go", "env", "GOPROXY"),
	}
	run(t, root, env, "go", "install", module+"/cmd/tidelog@v0.0.1")
	c := runCluster(t, filepath.Join(root, "tidelog"))

	app := t.TempDir()
	cluster.Must(t, os.WriteFile(filepath.Join(app, "main.go"), []byte(importer), 0o600))
	run(t, app, env, "go", "mod", "init", "example.com/app")
	run(t, app, env, "go", "get", module+"/client@v0.0.1")
	if got := run(t, app, env, "go", "run", ".", c.Nodes[1].Addr); got != "1 <nil>" {
		t.Errorf("the program printed %q", got)
	}
	for dependency := range strings.Lines(run(t, app, env, "go", "list", "-deps", ".")) {
		if strings.Contains(dependency, "raft") || strings.Contains(dependency, "bolt") ||
			strings.Contains(dependency, module+"/storage") {
			t.Errorf("importing the client compiles in %s", dependency)
		}
	}
}

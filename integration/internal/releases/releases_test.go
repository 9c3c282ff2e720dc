//go:build upgrade

package releases

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func mustGit(t *testing.T, dir string, args ...string) string {
	t.Helper()
	out, err := git(dir, args...)
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimSpace(string(out))
}

// newRepository returns a repository of two commits, and the first as a release. The
// file sub/file holds "released" in that one.
func newRepository(t *testing.T) (string, Release) {
	dir := t.TempDir()
	mustGit(t, dir, "init", "--quiet")
	if err := os.Mkdir(filepath.Join(dir, "sub"), 0o700); err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{"released", "later"} {
		if err := os.WriteFile(filepath.Join(dir, "sub", "file"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		mustGit(t, dir, "add", ".")
		mustGit(t, dir, "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false",
			"commit", "--quiet", "--message", text)
	}
	return dir, Release{Name: "first", Commit: mustGit(t, dir, "rev-parse", "HEAD~")}
}

func TestExtractGivesTheWholeReleaseFromAnyDirectory(t *testing.T) {
	repository, release := newRepository(t)
	dir := t.TempDir()
	if err := release.Extract(filepath.Join(repository, "sub"), dir); err != nil {
		t.Fatal(err)
	}
	text, err := os.ReadFile(filepath.Join(dir, "sub", "file"))
	if err != nil || string(text) != "released" {
		t.Errorf("the file holds %q, %v", text, err)
	}
}

func TestExtractSaysWhyAReleaseIsMissing(t *testing.T) {
	repository, release := newRepository(t)
	shallow := t.TempDir()
	mustGit(t, shallow, "clone", "--quiet", "--depth", "1", "file://"+repository, ".")
	err := release.Extract(shallow, t.TempDir())
	if err == nil || !strings.Contains(err.Error(), "git fetch --unshallow") {
		t.Errorf("a shallow clone gives %v", err)
	}
	err = All[0].Extract(repository, t.TempDir())
	if err == nil || !strings.Contains(err.Error(), "has no commit "+All[0].Commit) {
		t.Errorf("another repository gives %v", err)
	}
}

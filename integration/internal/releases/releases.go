// Package releases lists the releases that this build must stay compatible with, and
// extracts their source from the repository's history. That needs git.
package releases

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// All lists the releases, oldest first. The upgrade tests, the comparison of the Go
// API and the fault suite each run against every one.
var All = []Release{
	{Name: "fe2b589", Commit: "fe2b589ab7553230ebcebd1a7f99548da2dd64fb", ClusterVersion: 1},
}

// CurrentClusterVersion is the version that a cluster of this build must reach. It is
// stated here, and not imported, so that the tests do not take the server's word for it.
const CurrentClusterVersion = 2

// Release is a released commit.
type Release struct {
	Name   string
	Commit string
	// ClusterVersion is the highest cluster version that the release supports.
	ClusterVersion int
}

// Extract writes the release's source into dir. repository is any directory of a clone.
func (r Release) Extract(repository, dir string) error {
	top, err := git(repository, "rev-parse", "--show-toplevel")
	if err != nil {
		return fmt.Errorf("release %s is built from the history, so it needs git and a clone: %w", r.Name, err)
	}
	root := strings.TrimSpace(string(top))
	if _, err := git(root, "cat-file", "-e", r.Commit+"^{commit}"); err != nil {
		return r.explainMissing(root)
	}
	archive, err := git(root, "archive", "--format=tar", r.Commit)
	if err != nil {
		return err
	}
	return unpack(archive, dir)
}

func (r Release) explainMissing(root string) error {
	shallow, err := git(root, "rev-parse", "--is-shallow-repository")
	if err != nil {
		return err
	}
	if strings.TrimSpace(string(shallow)) == "true" {
		return fmt.Errorf("release %s is not in this shallow clone; run 'git fetch --unshallow'", r.Name)
	}
	return fmt.Errorf("release %s is not in this repository, which has no commit %s", r.Name, r.Commit)
}

func git(dir string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.Command("git", args...)
	cmd.Dir = dir
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("git %s: %w\n%s", args[0], err, &stderr)
	}
	return out, nil
}

// unpack writes the regular files of a tar archive into dir.
func unpack(archive []byte, dir string) error {
	reader := tar.NewReader(bytes.NewReader(archive))
	for {
		header, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if header.Typeflag != tar.TypeReg {
			continue
		}
		data, err := io.ReadAll(reader)
		if err != nil {
			return err
		}
		path := filepath.Join(dir, header.Name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return err
		}
		if err := os.WriteFile(path, data, 0o600); err != nil {
			return err
		}
	}
}

//go:build upgrade

package upgrade

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/internal/releases"
)

// newRestoreTarget returns a cluster of one new node, not started, with no directory.
func newRestoreTarget(t *testing.T, r release) (*mixedCluster, *cluster.Node) {
	c := &mixedCluster{Cluster: cluster.New(t, 1, serverFlags...), t: t, release: r}
	return c, c.Nodes[0]
}

func backUp(t *testing.T, n *cluster.Node) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "backup")
	cluster.Succeed(t, "backup", file, "--addr", n.Addr)
	return file
}

func (r release) wantRestoreRefused(t *testing.T, file, dir string) {
	t.Helper()
	result := r.run(t, "restore", file, "--data-dir", dir)
	if result.Code != 1 {
		t.Fatalf("the release's restore exited with %d:\n%s%s", result.Code, result.Stdout, result.Stderr)
	}
	wantText(t, result.Stderr, unknownVersion)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("the refused restore left its directory: %v", err)
	}
}

func TestNewBuildRestoresAnOldBackup(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		source := startOld(t, r, 1)
		data := source.seed()
		file := filepath.Join(t.TempDir(), "backup")
		r.succeed(t, "backup", file, "--addr", source.Nodes[0].Addr)

		c, n := newRestoreTarget(t, r)
		cluster.Succeed(t, "inspect", file)
		cluster.Succeed(t, "restore", file, "--data-dir", n.Dir)
		c.start(n)
		c.awaitRise()
		data.checkContents(n)
		useGatedCommands(t, n)
		c.verify(n)
	})
}

// Until the version rises, a backup from an old node is a way back to the release.
func TestReleaseRestoresOnlyAnOldNodesBackupOfAMixedCluster(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		source := startOld(t, r, 3)
		data := source.seed()
		upgraded := source.Nodes[0]
		source.upgrade(upgraded)
		source.makeLeader(upgraded)
		upgraded.Do("TLOG", "INS", "later", "v", "1")
		c, n := newRestoreTarget(t, r)
		r.wantRestoreRefused(t, backUp(t, upgraded), n.Dir)

		old := source.Nodes[1]
		source.makeLeader(old)
		file := backUp(t, old)
		n.Binary = r.tidelog
		r.succeed(t, "restore", file, "--data-dir", n.Dir)
		c.start(n)
		data.checkContents(n)
		play(t, n, "TLOG GET later => [[v 1]]")
		c.verify(n)
	})
}

func TestOnlyTheNewBuildRestoresABackupAfterTheRise(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		source := startOld(t, r, 1)
		data := source.seed()
		upgraded := source.Nodes[0]
		source.upgrade(upgraded)
		source.awaitRise()
		bare := backUp(t, upgraded)
		useGatedCommands(t, upgraded)
		used := backUp(t, upgraded)

		c, n := newRestoreTarget(t, r)
		r.wantRestoreRefused(t, bare, n.Dir)
		r.wantRestoreRefused(t, used, n.Dir)

		cluster.Succeed(t, "restore", used, "--data-dir", n.Dir)
		c.start(n)
		must(t, c.checkVersion(releases.CurrentClusterVersion))
		wantGatedState(t, n)
		data.checkContents(n)
	})
}

//go:build upgrade

package upgrade

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/internal/releases"
)

// unknownVersion is what a release says of a directory or a backup that is too new.
const unknownVersion = "unknown format version 2"

// joinRefusal is part of what a release logs when it is too old for a cluster.
const joinRefusal = "the cluster is at version 2"

// hashFiles returns a hash of each file under dir, by path. Directories are listed too.
func hashFiles(t *testing.T, dir string) map[string]string {
	t.Helper()
	root := os.DirFS(dir)
	hashes := map[string]string{}
	err := fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			hashes[path] = "directory"
			return err
		}
		data, err := fs.ReadFile(root, path)
		hashes[path] = fmt.Sprintf("%x", sha256.Sum256(data))
		return err
	})
	must(t, err)
	return hashes
}

// wantDowngradeRefused runs the release on a stopped new node's directory, and then
// starts the node again.
func (c *mixedCluster) wantDowngradeRefused(n *cluster.Node) {
	c.t.Helper()
	before := hashFiles(c.t, n.Dir)
	logged := len(n.Log())
	n.Binary = c.release.tidelog
	n.Start()
	if code := n.Wait(); code != 1 {
		c.t.Fatalf("the release exited with %d on an upgraded directory", code)
	}
	wantText(c.t, n.Log()[logged:], unknownVersion)
	if after := hashFiles(c.t, n.Dir); !maps.Equal(before, after) {
		c.t.Fatalf("the release changed the directory from\n%v\nto\n%v", before, after)
	}
	useNewBuild(n)
	c.start(n)
}

func TestReleaseRefusesAnUpgradedDirectoryAndLeavesItUntouched(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		data := c.seed()
		n := c.Nodes[0]
		check := func() {
			n.Kill()
			c.wantDowngradeRefused(n)
			n.Stop()
			c.wantDowngradeRefused(n)
			data.check(n)
			c.verify(n)
		}
		c.upgrade(n)
		check()
		c.upgrade(c.Nodes[1:]...)
		c.awaitRise()
		check()
	})
}

// memberIDs returns the name, id and voting right of each member that a node knows.
func memberIDs(n *cluster.Node) []string {
	var members []string
	for _, member := range n.Do("ADMIN", "MEMBERS").Elements {
		votes := member.Field("role").Text != "nonvoter"
		members = append(members, fmt.Sprint(member.Field("name").Text, " ", member.Field("id").Text, " ", votes))
	}
	return members
}

// wantAdmissionRefused starts an old node with an empty directory, which must say why
// it waits and change no membership. With the new build the same node then gets in.
func (c *mixedCluster) wantAdmissionRefused(n *cluster.Node) {
	c.t.Helper()
	member := c.Leader()
	before := memberIDs(member)
	logged := len(n.Log())
	n.Start()
	eventually(c.t, n.Name+" to log why it cannot join", func() error {
		if log := n.Log()[logged:]; !strings.Contains(log, joinRefusal) {
			return fmt.Errorf("it has logged:\n%s", log)
		}
		return nil
	})
	holds(c.t, func() error {
		if !n.Running() {
			return fmt.Errorf("%s has stopped waiting", n.Name)
		}
		if now := memberIDs(member); !slices.Equal(now, before) {
			return fmt.Errorf("the members went from %q to %q", before, now)
		}
		return nil
	})
	c.upgrade(n)
	c.awaitRise()
	c.verify(n)
}

func TestReleaseCannotJoinAfterTheRise(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		c.upgrade(c.Nodes...)
		c.awaitRise()
		c.wantAdmissionRefused(c.newOldJoiner("--non-voter"))
	})
}

// A founder whose disk is replaced has no --join, and asks to replace its former self.
func TestReleaseCannotReplaceAMemberAfterTheRise(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		c.upgrade(c.Nodes...)
		c.awaitRise()
		n := c.Nodes[0]
		n.Stop()
		must(t, os.RemoveAll(n.Dir))
		n.Binary = r.tidelog
		c.wantAdmissionRefused(n)
	})
}

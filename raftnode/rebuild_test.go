package raftnode

import (
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func TestARebuildThatWasCutShortGoesOnInTheSameDirectory(t *testing.T) {
	d := datadir.Dir{FS: vfs.OS(), Root: t.TempDir()}
	others := []datadir.MemberInfo{{ID: datadir.NewID(), Name: "n1"}}
	must(t, d.WriteIdentity(datadir.Identity{Cluster: datadir.NewID(), Self: datadir.MemberInfo{ID: datadir.NewID(), Name: "n0"}, Others: others}))
	must(t, os.WriteFile(d.Path(datadir.LogName), nil, 0o600))
	must(t, os.Mkdir(d.Path(datadir.SnapshotsName), 0o700))

	first, err := d.NewAside()
	must(t, err)
	must(t, d.WriteIdentity(datadir.Identity{Self: datadir.MemberInfo{ID: datadir.NewID(), Name: "n0"}, State: datadir.Unfinished, Others: others}))
	must(t, os.Rename(d.Path(datadir.LogName), filepath.Join(first, datadir.LogName)))

	aside, err := Rebuild(d.Root)
	must(t, err)
	for _, name := range []string{datadir.IdentityName, datadir.LogName, datadir.SnapshotsName} {
		_, err := os.Stat(filepath.Join(aside, name))
		must(t, err)
	}
}

func TestRebuiltNodeJoinsOnlyItsClusterOrOneRecoveredFromIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	c.write(c.nodes[0], insert(1, 0))
	for _, n := range c.nodes {
		c.kill(n)
	}
	_, err := Rebuild(c.nodes[1].config.Dir)
	must(t, err)
	stranger := c.start(0, func(config *Config) {
		config.Dir = t.TempDir()
		config.Founders = nil
	})
	c.write(stranger, insert(2, 0))
	var polls atomic.Int64
	c.setDelay(func(r route) error {
		if r.from == "n1" && r.to == "n0" && r.call == rpc.Poll {
			polls.Add(1)
		}
		return nil
	})
	rebuilt := c.start(1)
	eventually(t, "it has asked a few times", func() bool { return polls.Load() > 4 })
	if rebuilt.members.Cluster() != "" {
		t.Fatal("it has entered another cluster")
	}
	c.kill(stranger)
	_, err = Recover(filepath.Join(c.root, "n0"), false)
	must(t, err)
	c.start(0)
	c.converge(1)
}

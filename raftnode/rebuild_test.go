package raftnode

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

func TestARebuildThatWasCutShortGoesOnInTheSameDirectory(t *testing.T) {
	d := datadir.Dir{FS: vfs.OS(), Root: t.TempDir()}
	others := []datadir.MemberInfo{{ID: datadir.NewID(), Name: "n1"}}
	must(t, d.WriteIdentity(datadir.Identity{Cluster: datadir.NewID(), Self: datadir.MemberInfo{ID: datadir.NewID(), Name: "n0"}, Others: others}))
	must(t, os.WriteFile(d.Path(datadir.LogName), nil, 0o600))
	must(t, os.Mkdir(d.Path(datadir.SnapshotsName), 0o700))

	first, err := newAside(d)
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

package raftnode

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

func TestARebuildThatWasCutShortGoesOnInTheSameDirectory(t *testing.T) {
	d := dataDir{fs: vfs.OS(), root: t.TempDir()}
	others := []card{{ID: newID(), Name: "n1"}}
	must(t, d.writeIdentity(identity{Cluster: newID(), Self: card{ID: newID(), Name: "n0"}, Others: others}))
	must(t, os.WriteFile(d.path(logName), nil, 0o600))
	must(t, os.Mkdir(d.path(snapshotsName), 0o700))

	first, err := d.newAside()
	must(t, err)
	must(t, d.writeIdentity(identity{Self: card{ID: newID(), Name: "n0"}, Standing: unfinished, Others: others}))
	must(t, os.Rename(d.path(logName), filepath.Join(first, logName)))

	aside, err := Rebuild(d.root)
	must(t, err)
	for _, name := range []string{identityName, logName, snapshotsName} {
		_, err := os.Stat(filepath.Join(aside, name))
		must(t, err)
	}
}

package raftnode

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

func TestARebuildThatWasCutShortGoesOnInTheSameDirectory(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	d := dataDir{fs: vfs.OS(), root: t.TempDir()}
	others := []card{{ID: newID(), Name: "n1"}}
	check(d.writeIdentity(identity{Cluster: newID(), Self: card{ID: newID(), Name: "n0"}, Others: others}))
	check(os.WriteFile(d.path(logName), nil, 0o600))
	check(os.Mkdir(d.path(snapshotsName), 0o700))

	first, err := d.newAside()
	check(err)
	check(d.writeIdentity(identity{Self: card{ID: newID(), Name: "n0"}, Standing: unfinished, Others: others}))
	check(os.Rename(d.path(logName), filepath.Join(first, logName)))

	aside, err := Rebuild(d.root)
	check(err)
	for _, name := range []string{identityName, logName, snapshotsName} {
		_, err := os.Stat(filepath.Join(aside, name))
		check(err)
	}
}

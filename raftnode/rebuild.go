package raftnode

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Rebuild sets a stopped node's data aside, in the directory that it returns. At
// its next start the node joins its cluster again as a new member, in place of its
// former self, and gets all data from the leader.
func Rebuild(dir string) (aside string, err error) {
	d := datadir.Dir{FS: vfs.OS(), Root: dir}
	lock, err := d.Lock()
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if d.CheckEmpty() == nil {
		return "", fmt.Errorf("%s holds no node", dir)
	}
	old, err := d.ReadIdentity()
	again := old.Cluster == "" && old.Self.ID != "" && old.State != ""
	switch {
	case err == nil && len(old.Others) == 0 && !again:
		return "", fmt.Errorf("%s knows no other member to get the data from; restore a backup instead", dir)
	case err != nil && !errors.Is(err, codec.ErrCorrupt) && !errors.Is(err, codec.ErrVersion) && !errors.Is(err, fs.ErrNotExist):
		return "", err
	}
	if again && old.State == datadir.Unfinished {
		aside = latestAside(d) // an earlier rebuild was killed
	}
	if aside == "" {
		if aside, err = newAside(d); err != nil {
			return "", err
		}
	}
	next := datadir.Identity{Self: datadir.MemberInfo{ID: datadir.NewID(), Name: old.Self.Name}, State: datadir.Unfinished, Others: old.Others}
	if err := d.WriteIdentity(next); err != nil {
		return "", err
	}
	for _, name := range []string{datadir.LogName, datadir.JournalName, datadir.WitnessName, datadir.SnapshotsName, datadir.StoreName} {
		if err := d.FS.Rename(d.Path(name), filepath.Join(aside, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	next.State = datadir.Rebuilding
	return aside, errors.Join(d.FS.SyncDir(aside), d.FS.SyncDir(d.Root), d.WriteIdentity(next))
}

// newAside makes a directory for old data, with the identity in it.
func newAside(d datadir.Dir) (string, error) {
	aside := d.Path(datadir.AsidePrefix + time.Now().UTC().Format("20060102-150405.000"))
	if err := vfs.MkdirAll(d.FS, aside); err != nil {
		return "", err
	}
	if err := d.FS.Link(d.Path(datadir.IdentityName), filepath.Join(aside, datadir.IdentityName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	return aside, d.FS.SyncDir(aside)
}

func latestAside(d datadir.Dir) (aside string) {
	names, _ := d.FS.List(d.Root) // without one, the caller makes another
	for _, name := range names {
		if strings.HasPrefix(name, datadir.AsidePrefix) {
			aside = d.Path(name)
		}
	}
	return aside
}

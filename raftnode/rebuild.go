package raftnode

import (
	"errors"
	"fmt"
	"io/fs"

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
	if earlier := d.Asides(); again && old.State == datadir.Unfinished && len(earlier) > 0 {
		aside = earlier[len(earlier)-1] // that rebuild was killed
	} else if aside, err = d.NewAside(); err != nil {
		return "", err
	}
	next := old.Successor()
	unfinished := next
	unfinished.State = datadir.Unfinished
	if err := d.WriteIdentity(unfinished); err != nil {
		return "", err
	}
	if err := d.MoveData(aside); err != nil {
		return "", err
	}
	return aside, d.WriteIdentity(next)
}

package raftnode

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// identify returns a directory's identity, brought up to date with the settings, or a
// new one for an empty directory. If it is Outdated, it must be written.
func identify(dir datadir.Dir, c *Config) (datadir.Identity, error) {
	id, err := dir.ReadIdentity()
	if errors.Is(err, fs.ErrNotExist) {
		if err := dir.CheckEmpty(); err != nil {
			return id, fmt.Errorf("%w, but no %s: %w", err, datadir.IdentityName, codec.ErrCorrupt)
		}
		id = datadir.Identity{Self: datadir.MemberInfo{ID: datadir.NewID()}}
	} else if err != nil {
		return id, err
	}
	switch {
	case id.State == datadir.Removed:
		return id, fmt.Errorf("%s: %w", dir.Root, ErrRemoved)
	case id.State == datadir.Leaving:
		return id, fmt.Errorf("%s was found damaged, and the node has begun to leave its cluster: %w", dir.Path(datadir.LogName), codec.ErrCorrupt)
	case id.State == datadir.Unfinished:
		return id, fmt.Errorf("%s was left by a restore, recover or rebuild that did not finish; run that again", dir.Root)
	case c.Name != "" && id.MemberFrom() != 0 && id.Self.Name != "" && c.Name != id.Self.Name:
		return id, fmt.Errorf("data directory %s belongs to the node %s, not to %s", dir.Root, id.Self.Name, c.Name)
	}
	self := datadir.MemberInfo{
		ID: id.Self.ID, Name: c.nameFor(id.Self), Addr: c.Addr, PeerAddr: c.PeerAddr, HTTPAddr: c.HTTPAddr,
		Key: c.key(), Generation: id.Self.Generation,
	}
	if id.Cluster == "" && len(c.Founders) > 0 && c.Founders[self.Name] == "" {
		return id, fmt.Errorf("the initial cluster does not list this node's name, %s", self.Name)
	}
	if self != id.Self {
		id.Self = self
		id.Self.Generation++
		id.Outdated = true
	}
	return id, nil
}

func (c *Config) nameFor(self datadir.MemberInfo) string {
	switch {
	case c.Name != "": // until it has joined, a node may try another name
		return c.Name
	case self.Name != "":
		return self.Name
	case c.Seeds != nil:
		return "n-" + self.ID[:6]
	}
	for name, addr := range c.Founders {
		if addr == c.PeerAddr {
			return name
		}
	}
	return "n0"
}

package raftnode

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// What a data directory holds.
const (
	identityName  = "IDENTITY"
	logName       = "raft.db"
	witnessName   = logName + logstore.WitnessSuffix
	snapshotsName = "snapshots"
	// The store is rebuilt from the snapshot and the log at every start.
	storeName   = "store"
	ballastName = "BALLAST"
	// Recover has a store of its own, since after damage the other may hold the only copy.
	scratchName = "recovering"
	asidePrefix = "set-aside-"

	identityMagic = "TLID"
)

// identity is who a data directory is, and whom it knows.
type identity struct {
	Self card `json:"self"`
	// Cluster is empty until the node has founded or found one. Until then it has
	// taken no part in Raft.
	Cluster string `json:"cluster,omitempty"`
	// Founders are the ids of the first configuration, if this node agreed on it.
	Founders []string `json:"founders,omitempty"`
	// AdmittedAt is the leader's answer to this node's join: the index of a committed
	// configuration that lists it.
	AdmittedAt uint64 `json:"admitted_at,omitempty"`
	// JoinedAt is the index of such a configuration that this node holds.
	JoinedAt uint64   `json:"joined_at,omitempty"`
	Standing standing `json:"standing,omitempty"`
	Others   []card   `json:"others,omitempty"`
}

// memberFrom returns the index from which each committed configuration lists the
// node unless it was removed, or 0 if the node has yet to join.
func (id identity) memberFrom() uint64 {
	if len(id.Founders) > 0 {
		return 1
	}
	return max(id.AdmittedAt, id.JoinedAt)
}

// standing is what keeps a node from starting as usual.
type standing string

const (
	rebuilding standing = "rebuilding" // may join a cluster, but not found one
	unfinished standing = "unfinished" // an offline change was cut short
	removed    standing = "removed"
)

// card is how to reach a node. Only that node issues it.
type card struct {
	ID       string `json:"id"`
	Name     string `json:"name"`
	Addr     string `json:"addr"`
	PeerAddr string `json:"peer_addr"`
	HTTPAddr string `json:"http_addr"`
	// Edition rises with each change, so that the newest card wins.
	Edition uint64 `json:"edition"`
}

func newID() string {
	var id [8]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

// dataDir is a locked data directory.
type dataDir struct {
	fs   vfs.FS
	root string
	lock io.Closer
}

func lockDataDir(fsys vfs.FS, root string) (dataDir, error) {
	lock, err := fsys.Lock(root)
	if err != nil {
		return dataDir{}, fmt.Errorf("data %w", err)
	}
	return dataDir{fsys, root, lock}, nil
}

func (d dataDir) path(name string) string { return filepath.Join(d.root, name) }

// checkEmpty refuses a directory that holds any of a node's data.
func (d dataDir) checkEmpty() error {
	names, err := d.fs.List(d.root)
	for _, name := range []string{identityName, logName, snapshotsName, storeName} {
		if slices.Contains(names, name) {
			return fmt.Errorf("%s already holds %s", d.root, name)
		}
	}
	return err
}

func (d dataDir) writeIdentity(id identity) error {
	body, err := json.Marshal(id)
	if err != nil {
		return err
	}
	return vfs.WriteFile(d.fs, d.path(identityName), codec.Seal(append(codec.AppendHeader(nil, identityMagic), body...), 0))
}

func readIdentity(fsys vfs.FS, path string) (id identity, err error) {
	data, err := vfs.ReadFile(fsys, path)
	if err != nil {
		return id, err
	}
	if data, err = codec.Unwrap(data, identityMagic); err == nil {
		err = json.Unmarshal(data, &id)
	}
	if err != nil {
		return id, fmt.Errorf("%s: %w", path, err)
	}
	return id, nil
}

// identify returns the directory's identity, brought up to date with the
// settings, and gives an empty directory a new one.
func (d dataDir) identify(c *Config) (identity, error) {
	id, err := readIdentity(d.fs, d.path(identityName))
	if errors.Is(err, fs.ErrNotExist) {
		if err := d.checkEmpty(); err != nil {
			return id, fmt.Errorf("%w, but no %s: %w", err, identityName, codec.ErrCorrupt)
		}
		id = identity{Self: card{ID: newID()}}
		err = nil
	}
	switch {
	case err != nil:
		return id, err
	case id.Standing == removed:
		return id, fmt.Errorf("%s: %w", d.root, ErrRemoved)
	case id.Standing == unfinished:
		return id, fmt.Errorf("%s was left by a restore, recover or rebuild that did not finish; run that again", d.root)
	case c.Name != "" && id.memberFrom() != 0 && id.Self.Name != "" && c.Name != id.Self.Name:
		return id, fmt.Errorf("data directory %s belongs to the node %s, not to %s", d.root, id.Self.Name, c.Name)
	}
	self := card{id.Self.ID, c.nameFor(id.Self), c.Addr, c.PeerAddr, c.HTTPAddr, id.Self.Edition}
	if id.Cluster == "" && len(c.Founders) > 0 && c.Founders[self.Name] == "" {
		return id, fmt.Errorf("the initial cluster does not list this node's name, %s", self.Name)
	}
	if self == id.Self {
		return id, nil
	}
	id.Self = self
	id.Self.Edition++
	return id, d.writeIdentity(id)
}

func (c *Config) nameFor(self card) string {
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

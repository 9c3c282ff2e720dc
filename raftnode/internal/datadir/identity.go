package datadir

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"fmt"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// identityFormat's version stands for the whole directory. An earlier build ignores
// files that it does not know, so only this keeps it from starting without them.
// Version 2 has the layout of version 1.
var identityFormat = codec.Format{Magic: "TLID", Version: 2}

// Identity is who a data directory is, and whom it knows.
type Identity struct {
	Self MemberInfo `json:"self"`
	// Cluster is empty until the node has founded or found one. Until then it has
	// taken no part in Raft.
	Cluster string `json:"cluster,omitempty"`
	// Founders are the ids of the first configuration, if this node agreed on it.
	Founders []string `json:"founders,omitempty"`
	// AdmittedAt is the leader's answer to this node's join: the index of a committed
	// configuration that lists it.
	AdmittedAt uint64 `json:"admitted_at,omitempty"`
	// JoinedAt is the index of such a configuration that this node holds.
	JoinedAt uint64       `json:"joined_at,omitempty"`
	State    State        `json:"standing,omitempty"`
	Others   []MemberInfo `json:"others,omitempty"`

	// Outdated says that a node must write the file anew before any other. ReadIdentity
	// sets it if an earlier build wrote it.
	Outdated bool `json:"-"`
}

// MemberFrom returns the index from which each committed configuration lists the
// node unless it was removed, or 0 if the node has yet to join.
func (id Identity) MemberFrom() uint64 {
	if len(id.Founders) > 0 {
		return 1
	}
	return max(id.AdmittedAt, id.JoinedAt)
}

// State is what keeps a node from starting as usual, or is empty.
type State string

// The states.
const (
	Rebuilding State = "rebuilding" // may join a cluster, but not found one
	Unfinished State = "unfinished" // an offline change was cut short
	Removed    State = "removed"
)

// MemberInfo is a node's name and addresses. Only that node issues it.
type MemberInfo struct {
	ID       string `json:"id"`
	Name     string `json:"name"`
	Addr     string `json:"addr"`
	PeerAddr string `json:"peer_addr"`
	HTTPAddr string `json:"http_addr"`
	// Generation rises with each change, so that the newest wins.
	Generation uint64 `json:"edition"`
}

// NewID returns a random id for a node or a cluster.
func NewID() string {
	var id [8]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

// WriteIdentity durably replaces the directory's identity.
func (d Dir) WriteIdentity(id Identity) error {
	body, err := json.Marshal(id)
	if err != nil {
		return err
	}
	return vfs.WriteFile(d.FS, d.Path(IdentityName), identityFormat.Wrap(body))
}

// ReadIdentity reads and verifies the directory's identity.
func (d Dir) ReadIdentity() (id Identity, err error) {
	path := d.Path(IdentityName)
	data, err := vfs.ReadFile(d.FS, path)
	if err != nil {
		return id, err
	}
	body, version, err := identityFormat.Unwrap(data)
	if err == nil {
		err = json.Unmarshal(body, &id)
	}
	if err != nil {
		return id, fmt.Errorf("%s: %w", path, err)
	}
	id.Outdated = version < identityFormat.Version
	return id, nil
}

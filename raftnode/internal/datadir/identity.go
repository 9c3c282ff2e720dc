package datadir

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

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
	// Rejoins is the cluster that a node was in before its data was set aside.
	Rejoins string `json:"rejoins,omitempty"`
	// Ancestors are the clusters that this one was recovered from, the latest last.
	Ancestors []string     `json:"recovered_from,omitempty"`
	Revoked   []Revocation `json:"revoked,omitempty"`
	Heals     Heals        `json:"heals,omitzero"`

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
	Leaving    State = "leaving" // its Raft log is damaged, and it may have asked to be removed
)

// MemberInfo is a node's name and addresses. Only that node issues it.
type MemberInfo struct {
	ID       string `json:"id"`
	Name     string `json:"name"`
	Addr     string `json:"addr"`
	PeerAddr string `json:"peer_addr"`
	HTTPAddr string `json:"http_addr"`
	// Key names the key of its certificate, if it has one.
	Key string `json:"key,omitempty"`
	// Generation rises with each change, so that the newest wins.
	Generation uint64 `json:"edition"`
}

// Revocation shuts out the certificate of a member that an operator has removed.
type Revocation struct {
	Key  string `json:"key"`
	Name string `json:"name"`
	// At is in milliseconds since the Unix epoch.
	At int64 `json:"at"`
}

// Heals counts the times that a directory was mended without an operator.
type Heals struct {
	Total int `json:"total"`
	// Recent has the times of the last day, in milliseconds since the Unix epoch.
	Recent []int64 `json:"recent,omitempty"`
}

// WithinDay returns those of Recent that are within a day of a time, either way.
func (h Heals) WithinDay(now time.Time) []int64 {
	return slices.DeleteFunc(slices.Clone(h.Recent), func(at int64) bool { return now.Sub(time.UnixMilli(at)).Abs() > 24*time.Hour })
}

// With returns the count after one more.
func (h Heals) With(now time.Time) Heals {
	const maxRecent = 1000
	recent := append(h.WithinDay(now), now.UnixMilli())
	return Heals{Total: h.Total + 1, Recent: recent[max(len(recent)-maxRecent, 0):]}
}

// NewID returns a random id for a node or a cluster.
func NewID() string {
	var id [8]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

// WriteIdentity durably replaces the directory's identity. The copy goes first, so that it is
// never behind what the node has acted on.
func (d Dir) WriteIdentity(id Identity) error {
	body, err := json.Marshal(id)
	if err != nil {
		return err
	}
	for _, name := range []string{IdentityCopyName, IdentityName} {
		if err := vfs.WriteFile(d.FS, d.Path(name), identityFormat.Wrap(body)); err != nil {
			return err
		}
	}
	return nil
}

// ReadIdentity returns the directory's identity, from the copy if need be.
func (d Dir) ReadIdentity() (Identity, error) {
	id, err := d.ReadIdentityFile(IdentityName)
	if errors.Is(err, codec.ErrCorrupt) || errors.Is(err, fs.ErrNotExist) {
		if copied, copyErr := d.ReadIdentityFile(IdentityCopyName); copyErr == nil {
			return copied, nil
		}
	}
	return id, err
}

// VerifyIdentity reads the identity and its copy. A missing one is damage.
func (d Dir) VerifyIdentity() error {
	for _, name := range []string{IdentityName, IdentityCopyName} {
		if _, err := d.ReadIdentityFile(name); err != nil {
			return codec.MissingIsCorrupt(err)
		}
	}
	return nil
}

// ReadIdentityFile reads and verifies the identity or its copy.
func (d Dir) ReadIdentityFile(name string) (id Identity, err error) {
	path := d.Path(name)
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

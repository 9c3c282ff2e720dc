// Package membership is who is in the cluster: what each member last reported, how
// a node founds or joins a cluster, and how the leader changes the members.
package membership

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// forgetAfter is how long a node that is no member stays known, in case this node's
// configuration is merely behind.
const forgetAfter = time.Minute

// Members is who this node is, and what it has heard of the others.
type Members struct {
	dir datadir.Dir
	// Revoked may be ahead of what is saved.
	Revoked Revocations
	// cluster is set once, when the node is ready to take part in Raft.
	cluster atomic.Pointer[string]

	saving sync.Mutex // orders the writes of saved
	saved  atomic.Pointer[datadir.Identity]

	mu    sync.Mutex
	peers map[string]*Peer
	// formerPeerAddr is that of a member that looked for this node's former self.
	formerPeerAddr string
}

// Peer is what is known of another node.
type Peer struct {
	datadir.MemberInfo
	Report Report    // the latest
	Heard  time.Time // when that came
	Err    error     // why the latest poll failed
	// Stored is the highest index that it has reported as applied. A restart does not lose those entries.
	Stored uint64
	// MaxVersion is the highest cluster version that it last said it supports, or 0. That
	// holds while it is down, since no earlier build starts on its directory.
	MaxVersion fsm.Version
	listed     time.Time // when it was last known as a member
}

// NewMembers starts from a directory's identity, and keeps that up to date.
func NewMembers(dir datadir.Dir, id datadir.Identity) *Members {
	m := &Members{dir: dir, peers: map[string]*Peer{}}
	m.saved.Store(&id)
	m.Revoked.add(id.Revoked...)
	if id.Cluster != "" {
		m.cluster.Store(&id.Cluster)
		m.learn(id.Others...)
	}
	return m
}

// Self returns this node's name and addresses.
func (m *Members) Self() datadir.MemberInfo { return m.saved.Load().Self }

// ID returns this node's id.
func (m *Members) ID() string { return m.saved.Load().Self.ID }

// Cluster returns the cluster's id, or "" until this node has one.
func (m *Members) Cluster() string {
	if id := m.cluster.Load(); id != nil {
		return *id
	}
	return ""
}

// Joined reports whether this node has recorded that it was made a member.
func (m *Members) Joined() bool { return m.saved.Load().MemberFrom() != 0 }

// NoLeader returns the refusal for a request that finds no leader.
func (m *Members) NoLeader() *fsm.Error {
	if m.Cluster() == "" {
		return fsm.Refuse(fsm.TryAgain, "this node is still waiting to found or join a cluster")
	}
	return fsm.Refuse(fsm.TryAgain, "no leader: this node cannot reach a quorum")
}

// Identity returns what was last saved.
func (m *Members) Identity() datadir.Identity { return *m.saved.Load() }

// Save durably changes the identity.
func (m *Members) Save(edit func(*datadir.Identity)) error {
	m.saving.Lock()
	defer m.saving.Unlock()
	id := m.Identity()
	id.Revoked = m.Revoked.list()
	edit(&id)
	if err := m.dir.WriteIdentity(id); err != nil {
		return err
	}
	m.saved.Store(&id)
	return nil
}

// VerifySaved reads the identity from disk, and writes it anew if it is damaged. It returns
// the damage, and the error of that write.
func (m *Members) VerifySaved(now time.Time) (damage, err error) {
	m.saving.Lock()
	damage = m.dir.VerifyIdentity()
	m.saving.Unlock()
	if !errors.Is(damage, codec.ErrCorrupt) {
		return nil, damage
	}
	return damage, m.CountHeal(now)
}

// CountHeal records that this node has mended some damage.
func (m *Members) CountHeal(now time.Time) error {
	return m.Save(func(id *datadir.Identity) { id.Heals = id.Heals.With(now) })
}

// NoteFormerPeer notes the address of a member that takes this node for one that it knows.
func (m *Members) NoteFormerPeer(addr string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.formerPeerAddr = addr
}

func (m *Members) formerPeer() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.formerPeerAddr
}

func (m *Members) learn(infos ...datadir.MemberInfo) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, info := range infos {
		switch p := m.peers[info.ID]; {
		case info.ID == m.ID():
		case p == nil:
			m.peers[info.ID] = &Peer{MemberInfo: info, listed: time.Now()}
		case info.Generation > p.Generation:
			p.MemberInfo = info
		}
	}
}

// learnReport takes in what a node says of itself and of other nodes' addresses.
func (m *Members) learnReport(r Report) {
	m.learn(append(r.Infos, r.Self)...)
	m.Revoked.add(r.Revoked...)
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.peers[r.Self.ID]; p != nil {
		p.MaxVersion = r.MaxVersion
		if r.Self.Generation == p.Generation { // a build of version 1 passes it on without its key
			p.MemberInfo = r.Self
		}
	}
}

// Peer returns a copy of what is known of another node, which is at least its id.
func (m *Members) Peer(id string) (p Peer, known bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.peers[id]; p != nil {
		return *p, true
	}
	return Peer{MemberInfo: datadir.MemberInfo{ID: id}}, false
}

// Info returns any node's name and addresses, or else just its id.
func (m *Members) Info(id string) (info datadir.MemberInfo, known bool) {
	if id == m.ID() {
		return m.Self(), true
	}
	p, known := m.Peer(id)
	return p.MemberInfo, known
}

// Name returns a node's name, or else its id.
func (m *Members) Name(id string) string {
	info, _ := m.Info(id)
	return cmp.Or(info.Name, id)
}

// others returns the other nodes that are known, by id.
func (m *Members) others() (infos []datadir.MemberInfo) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(m.peers)) {
		infos = append(infos, m.peers[id].MemberInfo)
	}
	return infos
}

// maxVersions returns the highest cluster version that each of some members has said
// it supports, or 0 for one that has not.
func (m *Members) maxVersions(ids []string) map[string]fsm.Version {
	versions := map[string]fsm.Version{}
	for _, id := range ids {
		peer, _ := m.Peer(id)
		versions[id] = peer.MaxVersion
		if id == m.ID() {
			versions[id] = fsm.LatestVersion()
		}
	}
	return versions
}

// Reachable reports whether a node answered its latest poll.
func (m *Members) Reachable(id string) bool {
	p, _ := m.Peer(id)
	return id == m.ID() || !p.Heard.IsZero() && p.Err == nil
}

// Serving reports whether a node is reachable, and not away to heal.
func (m *Members) Serving(id string) bool {
	p, _ := m.Peer(id)
	return m.Reachable(id) && p.Report.Healing == ""
}

// ReadsFormat reports whether the build in a node's latest report reads snapshots of a
// format version. Each format came with the cluster version of the same number.
func (m *Members) ReadsFormat(id string, format int) bool {
	p, _ := m.Peer(id)
	return int(p.Report.MaxVersion) >= format
}

func (m *Members) recordPoll(id string, report Report, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.peers[id]
	if p == nil {
		return
	}
	p.Err = err
	if err == nil {
		p.Report = report
		p.Heard = time.Now()
		p.Stored = max(p.Stored, report.Applied)
	}
}

// prune forgets the nodes that have long been no members.
func (m *Members) prune(servers link.Servers) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for id, p := range m.peers {
		if len(servers) == 0 || servers.Contains(id) {
			p.listed = time.Now()
		} else if time.Since(p.listed) > forgetAfter {
			delete(m.peers, id)
		}
	}
}

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

// CheckName refuses a name that no member may have.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("the name %q is not 1 to 63 letters, digits, dots, dashes or underscores", name)
	}
	return nil
}

package raftnode

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/codec"
)

// forgetAfter is how long the card of a node that is no member is kept, in case
// this node's configuration is merely behind.
const forgetAfter = time.Minute

// roster is who this node is, and what it has heard of the others.
type roster struct {
	id   string
	self card
	dir  dataDir
	// cluster is set once, when the node is ready to take part in Raft.
	cluster atomic.Pointer[string]

	saving sync.Mutex // orders the writes of saved
	saved  identity
	// memberFrom is that of saved, for those who must not wait for the disk.
	memberFrom atomic.Uint64

	mu    sync.Mutex
	peers map[string]*peer
	// caller is the address of a member that looked for this node's former self.
	caller string
}

type peer struct {
	card
	listed time.Time // when it was last known as a member
	report report    // the latest
	heard  time.Time // when that came
	err    error     // why the latest poll failed
}

func newRoster(dir dataDir, id identity) *roster {
	r := &roster{id: id.Self.ID, self: id.Self, dir: dir, saved: id, peers: map[string]*peer{}}
	r.memberFrom.Store(id.memberFrom())
	if id.Cluster != "" {
		r.cluster.Store(&id.Cluster)
		r.learn(id.Others...)
	}
	return r
}

func (r *roster) clusterID() string {
	if id := r.cluster.Load(); id != nil {
		return *id
	}
	return ""
}

func (r *roster) identity() identity {
	r.saving.Lock()
	defer r.saving.Unlock()
	return r.saved
}

// save durably changes the identity.
func (r *roster) save(edit func(*identity)) error {
	r.saving.Lock()
	defer r.saving.Unlock()
	id := r.saved
	edit(&id)
	err := r.dir.writeIdentity(id)
	if err == nil {
		r.saved = id
		r.memberFrom.Store(id.memberFrom())
	}
	return err
}

// hello greets a member, or without its id whoever is there, as a stranger would.
func (r *roster) hello(to card) Hello {
	hello := Hello{From: r.id, FromName: r.self.Name, FromAddr: r.self.PeerAddr, MinFormat: codec.Version, MaxFormat: codec.Version}
	if to.ID != "" {
		hello.Cluster = r.clusterID()
		hello.To = to.ID
		hello.ToName = to.Name
	}
	return hello
}

func (r *roster) learn(cards ...card) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range cards {
		switch p := r.peers[c.ID]; {
		case c.ID == r.id:
		case p == nil:
			r.peers[c.ID] = &peer{card: c, listed: time.Now()}
		case c.Edition > p.Edition:
			p.card = c
		}
	}
}

// peer returns a copy of what is known of a node.
func (r *roster) peer(id string) (peer, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p := r.peers[id]; p != nil {
		return *p, true
	}
	return peer{card: card{ID: id}}, false
}

func (r *roster) card(id string) (card, bool) {
	if id == r.id {
		return r.self, true
	}
	p, known := r.peer(id)
	return p.card, known
}

func (r *roster) name(id string) string {
	c, _ := r.card(id)
	return cmp.Or(c.Name, id)
}

// cards returns those of the other nodes, by id.
func (r *roster) cards() (cards []card) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(r.peers)) {
		cards = append(cards, r.peers[id].card)
	}
	return cards
}

// reachable reports whether a node answered its latest poll.
func (r *roster) reachable(id string) bool {
	p, _ := r.peer(id)
	return id == r.id || !p.heard.IsZero() && p.err == nil
}

// polled records the outcome of a poll.
func (r *roster) polled(id string, latest report, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p := r.peers[id]; p != nil {
		p.err = err
		if err == nil {
			p.report = latest
			p.heard = time.Now()
		}
	}
}

// prune forgets the nodes that have long been no members.
func (r *roster) prune(members []raft.Server) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, p := range r.peers {
		if _, listed := find(members, id); listed || len(members) == 0 {
			p.listed = time.Now()
		} else if time.Since(p.listed) > forgetAfter {
			delete(r.peers, id)
		}
	}
}

func find(servers []raft.Server, id string) (raft.Server, bool) {
	for _, s := range servers {
		if string(s.ID) == id {
			return s, true
		}
	}
	return raft.Server{}, false
}

func voters(servers []raft.Server) (ids []string) {
	for _, s := range servers {
		if s.Suffrage == raft.Voter {
			ids = append(ids, string(s.ID))
		}
	}
	return ids
}

func majority(voters int) int { return voters/2 + 1 }

// servers returns the latest configuration, which may not be committed yet.
func (n *Node) servers() []raft.Server { return n.raft.GetConfiguration().Configuration().Servers }

package raftnode

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

// listenBeforeFounding gives the members of a cluster time to poll a node that was
// one of them until its disk was wiped, and that has no flags to say so.
const listenBeforeFounding = 3 * pollInterval

func (c *Config) founderNames() []string { return slices.Sorted(maps.Keys(c.Founders)) }

// calledBy notes a member that takes this node for one that it knows.
func (r *roster) calledBy(hello Hello) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if hello.ToName == r.self.Name {
		r.caller = hello.FromAddr
	}
}

// findCluster gives an empty node its cluster. If one exists, the node enters it
// as a stranger, whatever its name. It founds one only if every founder is there
// and has none.
func (n *Node) findCluster() error {
	var agreed []string
	var complaint string
	started := time.Now()
	complained := time.Now()
	for pause(n.ctx, retryPause, nil) {
		reports, err := n.survey()
		for _, r := range reports {
			if r.Cluster != "" {
				return n.adopt(r)
			}
		}
		var ids []string
		if err == nil {
			ids, err = n.founderIDs(reports)
		}
		// Seeing the same founders twice makes it all but certain that they see the
		// same. If not, the cluster ids differ, and only one of the two has a quorum.
		if err == nil && slices.Equal(ids, agreed) && (len(ids) > 1 || time.Since(started) > listenBeforeFounding) {
			return n.found(ids)
		}
		agreed = ids
		if err != nil && err.Error() != complaint && time.Since(complained) > 2*time.Second {
			complaint = err.Error()
			complained = time.Now()
			n.log.Warn("waiting for a cluster", "reason", err)
		}
	}
	return nil
}

// survey polls every address at which a cluster may be.
func (n *Node) survey() (reports []report, err error) {
	addrs, err := n.hints(n.ctx)
	for _, c := range n.roster.identity().Others {
		addrs = append(addrs, c.PeerAddr)
	}
	n.roster.mu.Lock()
	if n.roster.caller != "" {
		addrs = append(addrs, n.roster.caller)
	}
	n.roster.mu.Unlock()
	for _, addr := range addrs {
		r, askErr := n.ask(n.ctx, card{PeerAddr: addr})
		if askErr != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", addr, askErr))
			continue
		}
		reports = append(reports, r)
		if r.Cluster != "" {
			break
		}
	}
	return reports, err
}

func (n *Node) founderIDs(reports []report) ([]string, error) {
	if n.config.Seeds != nil || n.roster.identity().Standing == rebuilding {
		return nil, errors.New("no member of the cluster has answered")
	}
	names := n.config.founderNames()
	ids := []string{n.roster.id}
	for i, name := range names {
		switch r := reports[i]; {
		case r.Self.Name != name:
			return nil, fmt.Errorf("the node at %s is named %s, not %s", n.config.Founders[name], r.Self.Name, name)
		case name == n.roster.self.Name && r.Self.ID != n.roster.id:
			return nil, fmt.Errorf("another node named %s is at %s", name, n.config.Founders[name])
		case !slices.Equal(r.Founding, names):
			return nil, fmt.Errorf("%s has another initial cluster: %v", name, r.Founding)
		default:
			ids = append(ids, r.Self.ID)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

func (n *Node) found(ids []string) error {
	sum := sha256.Sum256([]byte(strings.Join(ids, ","))) // as random as the ids are
	cluster := hex.EncodeToString(sum[:8])
	reports, _ := n.survey() // for their addresses, which polls would otherwise have to search for
	for _, r := range reports {
		n.roster.learn(r.Self)
	}
	err := n.roster.save(func(id *identity) {
		id.Cluster, id.Founders, id.Others = cluster, ids, n.roster.cards()
	})
	if err == nil {
		err = within(n.ctx, n.raft.BootstrapCluster(configurationOf(ids)).Error)
	}
	if err != nil {
		return fmt.Errorf("found a cluster: %w", err)
	}
	n.roster.cluster.Store(&cluster)
	n.log.Info("founded a cluster", "cluster", cluster, "members", len(ids))
	return nil
}

func (n *Node) adopt(r report) error {
	n.roster.learn(append(r.Cards, r.Self)...)
	if err := n.roster.save(func(id *identity) {
		id.Cluster, id.Standing, id.Others = r.Cluster, "", n.roster.cards()
	}); err != nil {
		return err
	}
	n.roster.cluster.Store(&r.Cluster)
	n.log.Info("found the cluster", "cluster", r.Cluster, "through", r.Self.Name)
	return nil
}

func configurationOf(ids []string) (c raft.Configuration) {
	for _, id := range ids {
		c.Servers = append(c.Servers, raft.Server{Suffrage: raft.Voter, ID: raft.ServerID(id), Address: raft.ServerAddress(id)})
	}
	return c
}

// finishFounding completes a bootstrap that a crash cut short. Every founder's log
// starts with this same entry.
func (n *Node) finishFounding(id identity) error {
	if _, last := n.logs.Bounds(); len(id.Founders) == 0 || last != 0 || n.snapshots.Latest().Index != 0 {
		return nil
	}
	if err := n.logs.RaiseTerm(1); err != nil {
		return err
	}
	return n.logs.StoreLog(&raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(configurationOf(id.Founders))})
}

// checkSeeds refuses to start a member of one cluster that is told to join another.
func (n *Node) checkSeeds() error {
	cluster := n.roster.clusterID()
	if cluster == "" || n.config.Seeds == nil {
		return nil
	}
	addrs, _ := n.hints(n.ctx) // a member starts whether or not they are up
	for _, addr := range addrs[:min(len(addrs), 3)] {
		if r, err := n.ask(n.ctx, card{PeerAddr: addr}); err == nil && r.Cluster == cluster {
			break
		} else if err == nil && r.Cluster != "" {
			return fmt.Errorf("data directory %s belongs to cluster %s, and the cluster to join is %s", n.dir.root, cluster, r.Cluster)
		}
	}
	return nil
}

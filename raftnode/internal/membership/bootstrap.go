package membership

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
)

// listenBeforeFounding gives the members of a cluster time to poll a node that was
// one of them until its disk was wiped, and that has no flags to say so.
const listenBeforeFounding = 3 * PollInterval

// Bootstrapper gives an empty node its cluster. If one exists, the node enters it
// as a new node, whatever its name. It founds one only if every founder is there
// and has none.
type Bootstrapper struct {
	Members   *Members
	Discovery *Discovery
	Raft      *link.Raft
	Log       *slog.Logger
}

// Run returns once the node has a cluster, or ctx has ended.
func (b *Bootstrapper) Run(ctx context.Context) error {
	if b.Members.Cluster() != "" {
		return nil
	}
	var lastIDs []string
	var lastWarning string
	started := time.Now()
	warned := started
	for wait.Sleep(ctx, wait.RetryInterval, nil) {
		reports, err := b.pollCandidates(ctx)
		for _, r := range reports {
			if r.Cluster != "" {
				return b.adopt(r)
			}
		}
		var ids []string
		if err == nil {
			ids, err = b.founderIDs(reports)
		}
		// Seeing the same founders twice makes it all but certain that they see the
		// same. If not, the cluster ids differ, and only one of the two has a quorum.
		if err == nil && slices.Equal(ids, lastIDs) && (len(ids) > 1 || time.Since(started) > listenBeforeFounding) {
			return b.found(ctx, ids, reports)
		}
		lastIDs = ids
		if err != nil && err.Error() != lastWarning && time.Since(warned) > 2*time.Second {
			lastWarning = err.Error()
			warned = time.Now()
			b.Log.Warn("waiting for a cluster", "reason", err)
		}
	}
	return nil
}

// pollCandidates polls every address at which a cluster may be, until it finds one.
func (b *Bootstrapper) pollCandidates(ctx context.Context) (reports []Report, err error) {
	addrs, err := b.Discovery.addrs(ctx)
	for _, info := range b.Members.Identity().Others {
		addrs = append(addrs, info.PeerAddr)
	}
	if addr := b.Members.formerPeer(); addr != "" {
		addrs = append(addrs, addr)
	}
	for _, addr := range addrs {
		report, askErr := b.Discovery.askAddr(ctx, addr)
		if askErr == nil {
			askErr = b.checkCluster(report)
		}
		if askErr != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", addr, askErr))
			continue
		}
		reports = append(reports, report)
		if report.Cluster != "" {
			break
		}
	}
	return reports, err
}

// checkCluster refuses a node that cannot lead the way into its cluster. It also keeps a node that
// was rebuilt from entering a cluster that it was never part of.
func (b *Bootstrapper) checkCluster(r Report) error {
	if r.Healing != "" {
		return fmt.Errorf("%s is healing", r.Self.Name)
	}
	own := b.Members.Identity().Rejoins
	if own == "" || r.Cluster == "" || r.Cluster == own || slices.Contains(r.Ancestors, own) {
		return nil
	}
	return fmt.Errorf("this node belongs to cluster %s, and %s is there; only a node with an empty directory joins another", own, r.Cluster)
}

// founderIDs takes the founders' reports in the order of their names.
func (b *Bootstrapper) founderIDs(reports []Report) ([]string, error) {
	if b.Discovery.Seeds != nil || b.Members.Identity().State == datadir.Rebuilding {
		return nil, errors.New("no member of the cluster has answered")
	}
	self := b.Members.Self()
	names := b.Discovery.founderNames()
	ids := []string{self.ID}
	for i, name := range names {
		addr := b.Discovery.Founders[name]
		switch r := reports[i]; {
		case r.Self.Name != name:
			return nil, fmt.Errorf("the node at %s is named %s, not %s", addr, r.Self.Name, name)
		case name == self.Name && r.Self.ID != self.ID:
			return nil, fmt.Errorf("another node named %s is at %s", name, addr)
		case !slices.Equal(r.Founding, names):
			return nil, fmt.Errorf("%s has another initial cluster: %v", name, r.Founding)
		default:
			ids = append(ids, r.Self.ID)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

func (b *Bootstrapper) found(ctx context.Context, ids []string, reports []Report) error {
	sum := sha256.Sum256([]byte(strings.Join(ids, ","))) // as random as the ids are
	cluster := hex.EncodeToString(sum[:8])
	for _, r := range reports {
		b.Members.learnReport(r) // so the first leader knows their addresses and versions
	}
	err := b.Members.Save(func(id *datadir.Identity) {
		id.Cluster = cluster
		id.Founders = ids
		id.Others = b.Members.others()
	})
	if err == nil {
		err = wait.Within(ctx, b.Raft.BootstrapCluster(datadir.ConfigurationOf(ids)).Error)
	}
	if err != nil {
		return fmt.Errorf("found a cluster: %w", err)
	}
	b.Members.cluster.Store(&cluster)
	b.Log.Info("founded a cluster", "cluster", cluster, "members", len(ids))
	return nil
}

// adopt takes on the cluster of a node that has one.
func (b *Bootstrapper) adopt(r Report) error {
	b.Members.learnReport(r)
	err := b.Members.Save(func(id *datadir.Identity) {
		id.Cluster = r.Cluster
		id.State = ""
		id.Rejoins = ""
		id.Ancestors = r.Ancestors
		id.Others = b.Members.others()
	})
	if err != nil {
		return err
	}
	b.Members.cluster.Store(&r.Cluster)
	b.Log.Info("found the cluster", "cluster", r.Cluster, "through", r.Self.Name)
	return nil
}

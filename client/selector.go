package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

const (
	// Once some node has answered, a search waits this long for a better one.
	searchGrace = 100 * time.Millisecond
	// A leader that cannot be reached directly is looked for this often.
	searchInterval = 5 * time.Second
	// Calls on a node that was left for a better one get this long to finish.
	handoverGrace = time.Second
	// Bounds the addresses that one search dials.
	maxCandidates = 64
)

var (
	errSuperseded = errors.New("another node was chosen")
	errReplaced   = errors.New("another cluster has taken its place")
)

// A selector chooses the router's node. Only the watching goroutine uses it.
type selector struct {
	*router
	members []string // the leader's list, and what others have added since
	// clusterID comes only from a node at an address in Options.Addrs. An
	// advertised address may lead somewhere else from here, as loopback does.
	clusterID string
	// sawLeader says that the cluster was seen with a leader. Until then any other may
	// replace it, as it could be what is left of one that was restored elsewhere.
	sawLeader bool
	// The leader that the last search looked for, and when.
	searchedLeader string
	searchedAt     time.Time
}

// selectNode checks the current node, and replaces it if it is gone or there is a better.
func (s *selector) selectNode() (*node, error) {
	current := s.current.Load()
	if current != nil {
		current.received.Store(false)
		err := current.probe(s.ctx)
		if err == nil {
			err = s.observe(current)
		} else if current.received.Load() && errors.Is(err, errNoAnswer) {
			return current, nil // busy, not hung
		}
		if err != nil {
			s.current.Store(nil)
			current.disconnect(err)
			current = nil
		}
	}
	if current != nil && s.canKeep(current.status) {
		return current, nil
	}
	best, err := s.search(current)
	if errors.Is(err, errReplaced) {
		// Nothing is left of the known cluster, as after a restore: begin anew.
		s.clusterID = ""
		s.members = nil
		s.sawLeader = false
		best, err = s.search(nil)
	}
	if err != nil {
		return nil, err
	}
	if best != current {
		s.current.Store(best)
		if current != nil {
			s.spawn(func() {
				sleep(current.ctx, handoverGrace)
				current.disconnect(errSuperseded)
			})
		}
	}
	return best, nil
}

// canKeep reports whether the current node will do without a search. If not, it
// records the search that follows.
func (s *selector) canKeep(current nodeStatus) bool {
	if s.options.Pinned || current.role == roleLeader {
		return true
	}
	if current.role == roleFollower && current.leaderAddr == s.searchedLeader && time.Since(s.searchedAt) < searchInterval {
		return true
	}
	s.searchedLeader = current.leaderAddr
	s.searchedAt = time.Now()
	return false
}

// observe records the status of a probed node. It fails if that is of another cluster.
func (s *selector) observe(n *node) error {
	id := n.status.clusterID
	isSeed := slices.Contains(s.options.Addrs, n.addr)
	switch {
	case isSeed && (!s.sawLeader || s.options.Pinned):
		s.clusterID = cmp.Or(id, s.clusterID)
	case id == s.clusterID:
	case isSeed && id != "":
		return fmt.Errorf("%w at %s: %w", ErrUnavailable, n.addr, errReplaced)
	default:
		return unavailable(n.addr, fmt.Errorf("it is of cluster %q, not %q", id, s.clusterID))
	}
	if id != "" && n.status.role != roleNoLeader {
		s.sawLeader = true
	}
	if len(n.status.members) == 0 || s.options.Pinned {
		return nil
	}
	members := slices.Clone(n.status.members)
	if n.status.role != roleLeader { // it may have been away for long, or removed
		for _, addr := range s.members {
			if !slices.Contains(n.status.members, addr) {
				members = append(members, addr)
			}
		}
	}
	s.members = members[:min(len(members), maxCandidates)]
	return nil
}

type probeResult struct {
	node *node
	err  error
}

// search probes every known address at once, and those that the answers name.
// It returns the node of the best role, which is current unless one beats it.
func (s *selector) search(current *node) (*node, error) {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	results := make(chan probeResult)
	tried := map[string]bool{"": true}
	waiting := 0
	try := func(addrs ...string) {
		for _, addr := range addrs {
			if tried[addr] || len(tried) > maxCandidates {
				continue
			}
			tried[addr] = true
			waiting++
			n := &node{addr: addr, router: s.router}
			n.ctx, n.cancel = context.WithCancelCause(s.ctx)
			go func() { results <- probeResult{n, n.probe(ctx)} }()
		}
	}
	best := current
	if current != nil {
		tried[current.addr] = true
		try(current.status.leaderAddr)
	}
	try(s.options.Addrs...)
	try(s.members...)
	var failures []error
	for ; waiting > 0; waiting-- {
		result := <-results
		n := result.node
		err := result.err
		if err == nil && ctx.Err() == nil {
			err = s.observe(n)
		}
		switch {
		case err != nil:
			n.disconnect(err)
			failures = append(failures, err)
		case ctx.Err() == nil && (best == nil || n.status.role > best.status.role):
			if best != current {
				best.disconnect(errSuperseded)
			}
			best = n
			if n.status.role == roleLeader || s.options.Pinned {
				cancel()
				continue
			}
			try(n.status.leaderAddr)
			try(s.members...)
			// Callers may be waiting, and a hung node must not keep them from this one.
			defer time.AfterFunc(searchGrace, cancel).Stop()
		default:
			n.disconnect(errSuperseded)
		}
	}
	if best == nil {
		return nil, searchFailure(failures)
	}
	return best, nil
}

// searchFailure sums up why no node answered. A bad token or certificate is
// returned alone, so that it is not retried.
func searchFailure(failures []error) error {
	if i := slices.IndexFunc(failures, isConfigError); i >= 0 {
		return failures[i]
	}
	if len(failures) == 0 {
		return ErrClosed
	}
	err := failures[0]
	for _, next := range failures[1:] {
		err = fmt.Errorf("%w; %w", err, next)
	}
	return err
}

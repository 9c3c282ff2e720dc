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
	searchPatience = 100 * time.Millisecond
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

// A surveyor chooses the router's node. Only the watching goroutine uses it.
type surveyor struct {
	*router
	members []string // the leader's list, and what others have added since
	// clusterID is vouched for by a node at one of the given addresses. An
	// advertised address may lead somewhere else from here, as loopback does.
	clusterID string
	// settled says that the cluster was seen with a leader. Until then any other may
	// replace it, as it could be what is left of one that was restored elsewhere.
	settled bool
	// The leader that the last search looked for, and when.
	sought   string
	soughtAt time.Time
}

// survey checks the current node, and replaces it if it is gone or there is a better.
func (s *surveyor) survey() (*node, error) {
	current := s.current.Load()
	if current != nil {
		current.heard.Store(false)
		err := current.probe(s.ctx)
		if err == nil {
			err = s.learn(current)
		} else if current.heard.Load() && errors.Is(err, errSilent) {
			return current, nil // busy, not hung
		}
		if err != nil {
			s.current.Store(nil)
			current.abandon(err)
			current = nil
		}
	}
	if current != nil && s.goodEnough(current.status) {
		return current, nil
	}
	best, err := s.search(current)
	if errors.Is(err, errReplaced) {
		// Nothing is left of the known cluster, as after a restore: begin anew.
		s.clusterID = ""
		s.members = nil
		s.settled = false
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
				current.abandon(errSuperseded)
			})
		}
	}
	return best, nil
}

func (s *surveyor) goodEnough(current status) bool {
	if s.options.Pinned || current.standing == leading {
		return true
	}
	if current.standing == following && current.leaderAddr == s.sought && time.Since(s.soughtAt) < searchInterval {
		return true
	}
	s.sought = current.leaderAddr
	s.soughtAt = time.Now()
	return false
}

// learn takes in what a node said, unless it is of another cluster.
func (s *surveyor) learn(n *node) error {
	id := n.status.clusterID
	given := slices.Contains(s.options.Addrs, n.addr)
	switch {
	case given && (!s.settled || s.options.Pinned):
		s.clusterID = cmp.Or(id, s.clusterID)
	case id == s.clusterID:
	case given && id != "":
		return fmt.Errorf("%w at %s: %w", ErrUnavailable, n.addr, errReplaced)
	default:
		return unavailable(n.addr, fmt.Errorf("it is of cluster %q, not %q", id, s.clusterID))
	}
	s.settled = s.settled || id != "" && n.status.standing > leaderless
	if len(n.status.members) == 0 || s.options.Pinned {
		return nil
	}
	members := slices.Clone(n.status.members)
	if n.status.standing != leading { // it may have been away for long, or removed
		members = append(members, slices.DeleteFunc(s.members, func(addr string) bool { return slices.Contains(n.status.members, addr) })...)
	}
	s.members = members[:min(len(members), maxCandidates)]
	return nil
}

type probed struct {
	node *node
	err  error
}

// search probes every known address at once, and those that the answers name.
// It returns the node of the best standing, which is current unless one beats it.
func (s *surveyor) search(current *node) (*node, error) {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	results := make(chan probed)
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
			n.ctx, n.end = context.WithCancelCause(s.ctx)
			go func() { results <- probed{n, n.probe(ctx)} }()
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
			err = s.learn(n)
		}
		switch {
		case err != nil:
			n.abandon(err)
			failures = append(failures, err)
		case ctx.Err() == nil && (best == nil || n.status.standing > best.status.standing):
			if best != current {
				best.abandon(errSuperseded)
			}
			best = n
			if n.status.standing == leading || s.options.Pinned {
				cancel()
				continue
			}
			try(n.status.leaderAddr)
			try(s.members...)
			// Callers may be waiting, and a hung node must not keep them from this one.
			defer time.AfterFunc(searchPatience, cancel).Stop()
		default:
			n.abandon(errSuperseded)
		}
	}
	if best == nil {
		return nil, searchFailure(failures)
	}
	return best, nil
}

// searchFailure sums up why no node answered. A bad token or certificate stands
// alone, so that it is not retried.
func searchFailure(failures []error) error {
	if i := slices.IndexFunc(failures, misconfigured); i >= 0 {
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

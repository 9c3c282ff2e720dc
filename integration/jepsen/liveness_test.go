package jepsen

import (
	"fmt"
	"slices"
	"time"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/hooks"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/network"
)

const (
	// livenessBound has room for a leader to give way, an election, and a catch-up by snapshot, on
	// a machine that other tests keep busy.
	livenessBound = 15 * time.Second
	// A node whose commit index is further behind than this may have an outdated configuration.
	maxCurrentLag = 50
)

// checkLiveness leaves the faults as they are, and writes to each node in turn until one succeeds. It
// gives up without a verdict unless a majority is sound and connected for all that time.
func (b *testbed) checkLiveness() {
	if len(b.oldMembers()) > 0 { // a release has the faults that this looks for
		return
	}
	start := time.Now()
	for {
		err := b.writeToAny()
		if err == nil {
			b.waits = append(b.waits, time.Since(start))
			return
		}
		majority := b.soundMajority()
		if majority == nil {
			return
		}
		if time.Since(start) > livenessBound {
			b.violate(staysLive, fmt.Errorf("%v have been a sound majority for %v, and %w", majority, time.Since(start).Round(time.Second), err))
			return
		}
		time.Sleep(50 * time.Millisecond)
	}
}

func (b *testbed) writeToAny() (err error) {
	// While any voter's disk is full, inserts are refused on purpose.
	insert := !slices.ContainsFunc(b.members, func(n *node) bool { return n.settings.DiskFull })
	err = fmt.Errorf("none of %v answers", b.members)
	for i, n := range b.members {
		if n.info("name") == "" {
			continue
		}
		if err = b.clients.Probe(i, insert, b.random); err == nil {
			return nil
		}
		err = fmt.Errorf("%s says: %w", n, err)
	}
	return err
}

func (n *node) unimpaired() bool {
	return !n.damaged && n.settings == hooks.Settings{Edition: n.settings.Edition, Seed: n.settings.Seed, CrashAfter: n.settings.CrashAfter}
}

// soundNode is what a node without any fault says of itself.
type soundNode struct {
	*node
	id     string
	commit int
	voters []string // their ids
}

// soundMajority returns nodes without any fault that all reach each other, and are a majority of the
// current voters, or else nil.
func (b *testbed) soundMajority() []soundNode {
	var sound []soundNode
	for _, n := range b.members {
		if !n.unimpaired() || n.info("name") == "" {
			continue
		}
		s := soundNode{node: n, id: n.info("node_id"), commit: n.count("raft_commit_index")}
		members, _ := n.ask(probeTimeout, "ADMIN", "MEMBERS") // without them, it is part of no majority
		for _, m := range members.Elements {
			if m.Field("role").Text != "nonvoter" {
				s.voters = append(s.voters, m.Field("id").Text)
			}
		}
		sound = append(sound, s)
	}
	for subset := 1; subset < 1<<len(sound); subset++ {
		var group []soundNode
		for i, s := range sound {
			if subset>>i&1 == 1 {
				group = append(group, s)
			}
		}
		if b.connected(group) && isMajority(group) {
			return group
		}
	}
	return nil
}

func (b *testbed) connected(group []soundNode) bool {
	for _, from := range group {
		for _, to := range group {
			if !b.network.Healthy(network.Link{From: from.Name, To: to.Name}) {
				return false
			}
		}
	}
	return true
}

// isMajority goes by the configurations of those in a group that are furthest along.
func isMajority(group []soundNode) bool {
	furthest := slices.MaxFunc(group, func(a, b soundNode) int { return a.commit - b.commit })
	for _, judge := range group {
		present := 0
		for _, s := range group {
			if slices.Contains(judge.voters, s.id) {
				present++
			}
		}
		if judge.commit >= furthest.commit-maxCurrentLag && present <= len(judge.voters)/2 {
			return false
		}
	}
	return true
}

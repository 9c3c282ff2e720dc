package jepsen

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/hooks"
)

// addMember starts a new node, which joins by itself.
func (b *testbed) addMember(flags ...string) *node {
	var addrs []string
	for _, n := range b.members {
		addrs = append(addrs, n.Addr)
	}
	n := b.newMember()
	n.Flags = slices.Concat(n.Flags, flags, []string{"--join", strings.Join(addrs, ",")})
	b.start(n)
	return n
}

// roles returns the members that a node knows of, by name.
func (n *node) roles() map[string]string {
	reply, _ := n.ask(probeTimeout, "ADMIN", "MEMBERS")
	roles := map[string]string{}
	for _, m := range reply.Elements {
		roles[m.Field("name").Text] = strings.Replace(m.Field("role").Text, "leader", "voter", 1)
	}
	return roles
}

// checkMembers checks that each member serves, and knows of just the members that there
// should be, in the roles that they should have.
func (b *testbed) checkMembers() error {
	want := map[string]string{}
	for _, n := range b.members {
		want[n.Name] = "voter"
		if slices.Contains(n.Flags, "--non-voter") {
			want[n.Name] = "nonvoter"
		}
	}
	b.upgradeLateJoiners()
	for _, n := range b.members {
		b.start(n)
	}
	for _, n := range b.members {
		if _, err := n.ask(probeTimeout, "TX", "NOW"); err != nil {
			return err
		}
		if got := n.roles(); !maps.Equal(got, want) {
			return fmt.Errorf("%s has the members %v, and not %v", n, got, want)
		}
	}
	return nil
}

// tryRemove returns nil if a node is now certainly out of the cluster. The node is
// left running, to find that out by itself.
func (b *testbed) tryRemove(n *node) error {
	others := slices.DeleteFunc(b.shuffled(), func(m *node) bool { return m == n })
	n.mayStop = true
	_, err := others[0].ask(probeTimeout, "ADMIN", "REMOVE", n.Name)
	if err != nil && !strings.Contains(err.Error(), "no member has") {
		return err
	}
	b.logEvent("removed %s", n)
	b.setMembers(slices.DeleteFunc(slices.Clone(b.members), func(m *node) bool { return m == n }))
	return nil
}

// removeMember removes a member of a healed cluster.
func (b *testbed) removeMember(n *node) {
	if !slices.Contains(b.members, n) || b.await(recovers, func() error { return b.tryRemove(n) }) {
		b.await(recovers, b.checkMembers)
	}
	n.Kill()
}

// join adds a voter, and afterwards removes any one to keep the size.
func join(b *testbed) injection {
	n := b.addMember()
	isVoter := false
	return injection{
		struck: func() bool {
			isVoter = isVoter || n.roles()[n.Name] == "voter"
			return isVoter
		},
		finish: func() {
			isVoter = b.await(recovers, b.checkMembers)
			if isVoter {
				b.removeMember(b.victims()[0])
			}
		},
	}
}

// remove takes out a voter, and afterwards adds a new one to keep the size.
func remove(b *testbed) injection {
	n := b.victims()[0]
	gone := func() bool { return !slices.Contains(b.members, n) }
	return injection{
		struck: func() bool { return gone() || b.tryRemove(n) == nil },
		finish: func() {
			b.removeMember(n)
			b.addMember()
		},
	}
}

// replaceWhileDown has a voter miss the join of one member and the removal of another. Then so many
// others are killed that it and the newcomer, whom it does not know, are both needed for a majority.
func replaceWhileDown(b *testbed) injection {
	nodes := b.leaderFirst()
	absent := nodes[len(nodes)-1]
	replaced := nodes[len(nodes)-2]
	b.logEvent("replace %s while %s is down", replaced, absent)
	b.kill(absent)
	newcomer := b.addMember()
	isVoter := func() bool { return newcomer.roles()[newcomer.Name] == "voter" }
	done := false
	over := false
	return injection{
		struck: func() bool {
			if !done && !over && isVoter() && b.tryRemove(replaced) == nil {
				done = true
				b.kill(replaced)
				for _, n := range nodes[:b.size/2] {
					b.kill(n)
				}
				b.start(absent)
			}
			return done
		},
		finish: func() {
			over = true
			// A removal that went unanswered may have been made, so only the newcomer is waited for.
			b.await(recovers, func() error {
				b.upgradeLateJoiners()
				b.start(newcomer)
				if !isVoter() {
					return fmt.Errorf("%s is no voter", newcomer)
				}
				return nil
			})
			b.removeMember(replaced)
		},
	}
}

// wipe has a node return under its name, with nothing on its disk.
func wipe(b *testbed) injection {
	n := b.victims()[0]
	before := n.info("node_id")
	b.logEvent("wipe %s", n)
	b.kill(n)
	cluster.Must(b.t, os.RemoveAll(n.Dir))
	cluster.Must(b.t, os.RemoveAll(n.Dir+hooks.RemainsSuffix))
	b.start(n)
	rejoined := false
	struck := func() bool {
		if !rejoined {
			id := n.info("node_id")
			rejoined = id != "" && id != before && n.count("last_t") > 0
		}
		return rejoined
	}
	return injection{struck: struck, finish: func() {
		b.await(recovers, b.checkMembers)
		struck()
	}}
}

// transfer passes the leadership around for as long as it lasts.
func transfer(b *testbed) injection {
	moved := false
	return injection{struck: func() bool {
		nodes := b.leaderFirst()
		_, err := pick(b, nodes...).ask(probeTimeout, "ADMIN", "TRANSFER", nodes[1].Name)
		b.logEvent("transfer to %s: %v", nodes[1], err)
		moved = moved || err == nil
		return moved
	}}
}

// strandLeaderWithNonVoters leaves the leader with what would be a majority, if
// members without a vote counted.
func strandLeaderWithNonVoters(b *testbed) injection {
	voters := b.leaderFirst()
	nonVoters := []*node{b.addMember("--non-voter"), b.addMember("--non-voter")}
	stranded := injection{struck: func() bool { return false }}
	if poll(2*probeTimeout, func() bool { return nonVoters[0].count("last_t") > 0 && nonVoters[1].count("last_t") > 0 }) {
		b.disconnect(slices.Concat(voters[:b.size/2], nonVoters), voters[b.size/2:])
		stranded = b.untilTrafficHit()
	}
	return injection{struck: stranded.struck, finish: func() {
		if b.await(recovers, b.checkMembers) && b.await(recovers, func() error { return b.tryRemove(nonVoters[0]) }) {
			b.removeMember(nonVoters[1])
		}
		nonVoters[0].Kill()
	}}
}

package jepsen

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/hooks"
)

// enlist starts a new node, which joins by itself.
func (b *testbed) enlist(flags ...string) *node {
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

// whole checks that each member serves, and knows of just the members that there
// should be, in the roles that they should have.
func (b *testbed) whole() error {
	want := map[string]string{}
	for _, n := range b.members {
		want[n.Name] = "voter"
		if slices.Contains(n.Flags, "--non-voter") {
			want[n.Name] = "nonvoter"
		}
	}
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

// tryRemove reports whether a node is now surely out of the cluster. If so it is
// left running, to find that out by itself.
func (b *testbed) tryRemove(n *node) error {
	others := slices.DeleteFunc(b.shuffled(), func(m *node) bool { return m == n })
	n.mayStop = true
	_, err := others[0].ask(probeTimeout, "ADMIN", "REMOVE", n.Name)
	if err != nil && !strings.Contains(err.Error(), "no member has") {
		return err
	}
	b.note("removed %s", n)
	b.setMembers(slices.DeleteFunc(slices.Clone(b.members), func(m *node) bool { return m == n }))
	return nil
}

// dismiss removes a member of a healed cluster.
func (b *testbed) dismiss(n *node) {
	if !slices.Contains(b.members, n) || b.await(recovers, func() error { return b.tryRemove(n) }) {
		b.await(recovers, b.whole)
	}
	n.Kill()
}

// join adds a voter, and afterwards removes any one to keep the size.
func join(b *testbed) injection {
	n := b.enlist()
	voted := false
	return injection{
		struck: func() bool {
			voted = voted || n.roles()[n.Name] == "voter"
			return voted
		},
		finish: func() {
			if voted = b.await(recovers, b.whole); voted {
				b.dismiss(b.victims()[0])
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
			b.dismiss(n)
			b.enlist()
		},
	}
}

// wipe has a node return under its name, with nothing on its disk.
func wipe(b *testbed) injection {
	n := b.victims()[0]
	before := n.info("node_id")
	b.note("wipe %s", n)
	b.kill(n)
	cluster.Must(b.t, errors.Join(os.RemoveAll(n.Dir), os.RemoveAll(n.Dir+hooks.RemainsSuffix)))
	b.start(n)
	reborn := false
	struck := func() bool {
		reborn = reborn || !slices.Contains([]string{"", before}, n.info("node_id")) && n.count("last_t") > 0
		return reborn
	}
	return injection{struck, func() {
		b.await(recovers, b.whole)
		struck()
	}}
}

// transfer passes the leadership around for as long as it lasts.
func transfer(b *testbed) injection {
	moved := false
	return injection{struck: func() bool {
		nodes := b.leaderFirst()
		_, err := pick(b, nodes...).ask(probeTimeout, "ADMIN", "TRANSFER", nodes[1].Name)
		b.note("transfer to %s: %v", nodes[1], err)
		moved = moved || err == nil
		return moved
	}}
}

// strandLeaderWithNonVoters leaves the leader with what would be a majority, if
// members without a vote counted.
func strandLeaderWithNonVoters(b *testbed) injection {
	voters := b.leaderFirst()
	nonVoters := []*node{b.enlist("--non-voter"), b.enlist("--non-voter")}
	stranded := injection{struck: func() bool { return false }}
	if poll(2*probeTimeout, func() bool { return nonVoters[0].count("last_t") > 0 && nonVoters[1].count("last_t") > 0 }) {
		b.separate(slices.Concat(voters[:b.size/2], nonVoters), voters[b.size/2:])
		stranded = b.hindering()
	}
	return injection{stranded.struck, func() {
		if b.await(recovers, b.whole) && b.await(recovers, func() error { return b.tryRemove(nonVoters[0]) }) {
			b.dismiss(nonVoters[1])
		}
		nonVoters[0].Kill()
	}}
}

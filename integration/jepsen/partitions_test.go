package jepsen

import (
	"time"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/network"
)

var hold = network.Rule{Hold: true}

func links(from, to []*node) (all []network.Link) {
	for _, f := range from {
		for _, t := range to {
			all = append(all, network.Link{From: f.Name, To: t.Name})
		}
	}
	return all
}

func (b *testbed) setLinks(rule network.Rule, from, to []*node) {
	b.logEvent("links from %v to %v: %+v", from, to, rule)
	b.network.Set(rule, links(from, to)...)
}

func (b *testbed) disconnect(some, others []*node) {
	b.logEvent("separate %v from %v", some, others)
	b.network.Set(hold, append(links(some, others), links(others, some)...)...)
}

func (b *testbed) reconnect(some, others []*node) {
	b.logEvent("rejoin %v with %v", some, others)
	b.network.Set(network.Rule{}, append(links(some, others), links(others, some)...)...)
}

// untilTrafficHit returns an injection that has struck once a rule affects some traffic.
func (b *testbed) untilTrafficHit() injection {
	before := b.network.Hindered()
	return injection{struck: func() bool { return b.network.Hindered() > before }}
}

func (b *testbed) split() (minority, majority []*node) {
	nodes := b.victims()
	count := b.minority()
	return nodes[:count], nodes[count:]
}

func partition(b *testbed) injection {
	b.disconnect(b.split())
	return b.untilTrafficHit()
}

func partitionOneWay(b *testbed) injection {
	from, to := b.split()
	if b.random.IntN(2) == 0 {
		from, to = to, from
	}
	b.setLinks(pick(b, hold, network.Rule{Reject: true}), from, to)
	return b.untilTrafficHit()
}

// bridge makes two majorities, which have only the node in the middle in common.
func bridge(b *testbed) injection {
	nodes := b.victims()
	b.disconnect(nodes[:len(nodes)/2], nodes[len(nodes)/2+1:])
	return b.untilTrafficHit()
}

// flap changes the partition about as often as an election takes.
func flap(b *testbed) injection {
	var some, others []*node
	var due time.Time
	flaps := 0
	hindered := b.untilTrafficHit()
	return injection{struck: func() bool {
		if time.Now().After(due) {
			flaps++
			if flaps%2 == 1 {
				some, others = b.split()
				b.disconnect(some, others)
			} else {
				b.reconnect(some, others)
			}
			due = time.Now().Add(b.between(50*time.Millisecond, 900*time.Millisecond))
		}
		return flaps >= 4 && hindered.struck()
	}}
}

// delayReplies slows down what the leader hears, and then silences it. The late
// replies come one after another and keep it believing that it leads, while the
// others elect a new leader.
func delayReplies(b *testbed) injection {
	nodes := b.leaderFirst()
	hindered := b.untilTrafficHit()
	leader := nodes[:1]
	followers := nodes[1:]
	step := b.between(280*time.Millisecond, 340*time.Millisecond) // within an election timeout
	b.setLinks(network.Rule{Delay: step}, followers[:len(followers)/2], leader)
	b.setLinks(network.Rule{Delay: 2 * step}, followers[len(followers)/2:], leader)
	time.Sleep(pick(b, 0, 0, 2*step) + 30*time.Millisecond)
	b.setLinks(hold, leader, followers)
	return hindered
}

package client

import (
	"reflect"
	"slices"
	"testing"
)

func TestNodesOfBothVersionsGiveTheSameStatus(t *testing.T) {
	members := []string{"a:1", "b:1"}
	for _, test := range []struct {
		given fakeStatus
		want  nodeStatus
	}{
		{fakeStatus{"leader", "a:1", "c", members}, nodeStatus{roleLeader, "c", "a:1", members}},
		{fakeStatus{"follower", "b:1", "c", members}, nodeStatus{roleFollower, "c", "b:1", members}},
		{fakeStatus{"candidate", "", "", members}, nodeStatus{roleNoLeader, "", "", members}},
	} {
		for _, version1 := range []bool{false, true} {
			f := newFake(t, nil)
			f.locked(func() {
				f.status = test.given
				f.version1 = version1
			})
			c := connect(t, Options{Addrs: []string{f.addr}, Pinned: true})
			n, err := c.router.reselect(t.Context())
			must(t, err)
			must(t, c.Close()) // which stops the selector, the owner of n.status
			if !reflect.DeepEqual(n.status, test.want) {
				t.Errorf("version 1 is %v: got %+v, want %+v", version1, n.status, test.want)
			}
		}
	}
}

func TestNodeOfVersion1IsAskedForItsStatusOnceAConnection(t *testing.T) {
	f := newFake(t, nil)
	f.locked(func() { f.version1 = true })
	c := f.client(t)
	wantProbes := func(want ...string) {
		t.Helper()
		for range 3 {
			must(t, c.Ping(t.Context()))
		}
		f.locked(func() {
			if !slices.Equal(f.probes, want) {
				t.Errorf("probes %q, want %q", f.probes, want)
			}
			f.probes = nil
		})
	}
	wantProbes("NODE STATUS", "INFO", "INFO", "INFO")

	// An upgrade restarts the node, and so closes its connections.
	f.locked(func() {
		f.version1 = false
		for _, conn := range f.conns {
			conn.Close()
		}
	})
	wantProbes("NODE STATUS", "NODE STATUS", "NODE STATUS")
}

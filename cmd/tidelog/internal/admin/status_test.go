package admin

import (
	"fmt"
	"strings"
	"testing"
)

// healthyMembers returns n0, which leads, and two more voters.
func healthyMembers() []memberStatus {
	members := make([]memberStatus, 3)
	for i := range members {
		members[i].member = member{Name: fmt.Sprint("n", i), Role: roleVoter, Reachable: true}
	}
	members[0].Role = roleLeader
	return members
}

func TestDiagnosisGoesByTheConditionNotTheWords(t *testing.T) {
	for _, test := range []struct {
		condition, problem string
		fromVersion1       bool
		want               string
	}{
		{"ok", "", false, "The cluster can lose 1"},
		{"disk_full", "no room", false, "See to the disk of n1"},
		{"disk_stuck", "it hangs", false, "See to the disk of n1"},
		{"clock_skew", "nothing to do with its disk", false, "The cluster can lose 1"},
		{"", "", true, "The cluster can lose 1"},
		{"", "knows no leader", true, "See to n1"},
	} {
		members := healthyMembers()
		members[1].Condition = test.condition
		members[1].Problem = test.problem
		if r := diagnose(members, test.fromVersion1); !r.Available || !strings.HasSuffix(r.Diagnosis, test.want) {
			t.Errorf("%+v: got %q, and available is %v", test, r.Diagnosis, r.Available)
		}
	}
}

func TestAVoterThatNeedsAnUpgradeCountsTowardsNoQuorum(t *testing.T) {
	for _, test := range []struct {
		role                      string
		otherReachable, available bool
		want                      string
	}{
		{roleVoter, true, true, "Losing one would stop the cluster. Behind until upgraded: n3"},
		{roleVoter, false, false, "1 of them cannot catch up, and it takes 3. Behind until upgraded: n3"},
		{roleNonvoter, true, true, "The cluster can lose 1. Behind until upgraded: n3"},
	} {
		behind := memberStatus{member: member{Name: "n3", Role: test.role, Reachable: true}, Condition: "needs_upgrade"}
		members := append(healthyMembers(), behind)
		members[1].Reachable = test.otherReachable
		if r := diagnose(members, false); r.Available != test.available || !strings.HasSuffix(r.Diagnosis, test.want) {
			t.Errorf("%+v: got %q, and available is %v", test, r.Diagnosis, r.Available)
		}
	}
}

func TestStatusNamesTheMembersThatHoldTheVersionBack(t *testing.T) {
	for _, test := range []struct {
		applied, supported [3]int64
		want               string
	}{
		{[3]int64{1, 2, 2}, [3]int64{2, 2, 2}, "Cluster version 2."},
		{[3]int64{2, 2, 0}, [3]int64{2, 2, 0}, "Cluster version 2."},
		{[3]int64{1, 1, 1}, [3]int64{1, 2, 1}, "Cluster version 1. For version 2, upgrade n0, n2."},
		{[3]int64{1, 1, 0}, [3]int64{2, 1, 0}, "Cluster version 1. For version 2, upgrade n1. Version 2 waits to hear from n2."},
		{[3]int64{1, 1, 1}, [3]int64{2, 2, 2}, "Cluster version 1. Every member supports version 2, and the leader will raise it."},
	} {
		members := healthyMembers()
		members[2].Role = roleNonvoter
		for i := range members {
			members[i].ClusterVersion = test.applied[i]
			members[i].MaxClusterVersion = test.supported[i]
		}
		if got := diagnose(members, false).summary(); got != test.want {
			t.Errorf("%+v: got %q", test, got)
		}
	}
	if got := diagnose(healthyMembers(), true).ClusterVersion; got != 1 {
		t.Errorf("from a node of version 1, got cluster version %d", got)
	}
}

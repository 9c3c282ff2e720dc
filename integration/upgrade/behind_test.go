//go:build upgrade

package upgrade

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
	"github.com/tidelogdb/tidelog/integration/internal/releases"
)

const (
	behindProblem = "behind, and must be upgraded to catch up"
	behindWarning = "needs a snapshot that its build cannot read"
	transferLine  = "sending a snapshot"
)

// checkNamedAsBehind checks what one node says of another over RESP.
func checkNamedAsBehind(observer, behind *cluster.Node) error {
	reply := observer.Do("ADMIN", "MEMBERS", "FULL")
	for _, member := range reply.Elements {
		if member.Field("name").Text == behind.Name && member.Field("condition").Text == "needs_upgrade" {
			return nil
		}
	}
	return fmt.Errorf("%s has the members %s", observer.Name, cluster.Show(reply))
}

func membersOverHTTP(t *testing.T, n *cluster.Node) string {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+n.HTTPAddr+"/v1/members", nil)
	must(t, err)
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	var body json.RawMessage
	must(t, json.NewDecoder(response.Body).Decode(&body))
	return string(body)
}

// wantBehindUntilUpgraded starts an old node that only a snapshot can catch up, in a
// cluster whose other nodes are new.
func (c *mixedCluster) wantBehindUntilUpgraded(behind *cluster.Node, data *seedData) {
	t := c.t
	t.Helper()
	others := c.Running()
	leader := c.Leader()
	logged := len(leader.Log())
	behind.Start()
	for _, n := range others {
		eventually(t, "the status to name "+behind.Name, func() error { return checkNamedAsBehind(n, behind) })
		wantText(t, membersOverHTTP(t, n), behindProblem)
	}
	wantText(t, cluster.Succeed(t, "status", "--addr", leader.Addr), behindProblem, "Behind until upgraded: "+behind.Name)
	wantText(t, c.release.succeed(t, "status", "--addr", leader.Addr), behindProblem)
	holds(t, func() error {
		leader.Do("TLOG", "ADD", "meanwhile", "ENTRIES", "v", "*")
		return checkNamedAsBehind(leader, behind)
	})
	c.truncateLogs(others...) // so the steps that erase a value do not wait for it
	must(t, c.checkVersion(c.release.ClusterVersion))
	if log := leader.Log()[logged:]; strings.Count(log, behindWarning) != 1 || strings.Contains(log, transferLine) {
		t.Fatalf("want one warning and no transfer, and the leader has logged:\n%s", log)
	}

	c.upgrade(behind)
	wantSnapshotInstalled(t, behind)
	c.awaitRise()
	data.check(behind)
	c.verify(behind)
}

func TestOldMemberThatNeedsANewSnapshotIsToldToUpgrade(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		data := c.seed()
		c.upgrade(c.Nodes[1:]...)
		c.Nodes[0].Stop()
		c.truncateLogs(c.Running()...)
		c.wantBehindUntilUpgraded(c.Nodes[0], data)
	})
}

func TestOldJoinerThatNeedsANewSnapshotIsToldToUpgrade(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		data := c.seed()
		last := c.Nodes[2]
		c.upgrade(c.Nodes[:2]...)
		c.makeLeader(c.Nodes[0])
		c.truncateLogs(c.Nodes...)
		joiner := c.newOldJoiner()
		joiner.Start()
		eventually(t, "the status to name the joiner", func() error { return checkNamedAsBehind(c.Nodes[0], joiner) })

		// It is a member, and so holds the version back by itself.
		joiner.Stop()
		c.upgrade(last)
		c.makeLeader(last)
		c.truncateLogs(c.Running()...) // or its latest snapshot may still be the release's, which the joiner can read
		c.wantBehindUntilUpgraded(joiner, data)
	})
}

func TestOldMemberCatchesUpByTheLogAfterAShortOutage(t *testing.T) {
	forReleasesBelow(t, releases.CurrentClusterVersion, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		data := c.seed()
		c.upgrade(c.Nodes[1:]...)
		old := c.Nodes[0]
		old.Stop()
		leader := c.Leader()
		taken := leader.Figure("snapshots_taken")
		for leader.Figure("snapshots_taken") < taken+2 {
			leader.Do("TLOG", "ADD", "meanwhile", "ENTRIES", randomText(2<<10), "*")
			time.Sleep(5 * time.Millisecond) // the size of the log is looked at only now and then
		}
		c.start(old)
		data.check(old)
		c.verify(old)
	})
}

// randomText returns text that hardly compresses.
func randomText(length int) string {
	var text strings.Builder
	for text.Len() < length {
		text.WriteString(rand.Text())
	}
	return text.String()
}

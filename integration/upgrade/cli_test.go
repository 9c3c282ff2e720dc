//go:build upgrade

package upgrade

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const importedCSV = "time,room\n2026-01-31T09:00:00Z,lab\n2026-01-31T10:00:00Z,hall\n"

// cliSteps are commands of the released CLI, each with a part of what it must print.
// $KEY is a new log, and $DIR a new directory that holds rooms.csv.
var cliSteps = []struct{ command, output string }{
	{"create $KEY --duplicates --ttl 7d", "duplicates, ttl 7d"},
	{"add $KEY first --at 1", "Added, in transaction"},
	{"add $KEY second --at 2", "Added, in transaction"},
	{"add $KEY third --at 3", "Added, in transaction"},
	{"range $KEY --json", `{"ts":1,"value":"first"}` + "\n" + `{"ts":2,"value":"second"}` + "\n" + `{"ts":3,"value":"third"}`},
	{"delete $KEY --at 2 --yes", "Deleted 1 entry"},
	{"tail $KEY", "1  first\n3  third"},
	{"alter $KEY --maxlen 10", "maxlen 10"},
	{"trim $KEY --keep 1 --yes", "1 left"},
	{"get $KEY", "3  third"},
	{"history $KEY", "second"},
	{"info $KEY --json", `"size":1`},
	{"import $KEY/rooms $DIR/rooms.csv --json", `"added":2`},
	{"count $KEY/rooms", "2"},
	{"hist $KEY/rooms --bucket 1h", "2026-01-31T10:00:00Z  1"},
	{"export $KEY/rooms", `{"ts":1769850000000,"value":`},
	{"keys --prefix $KEY/", "$KEY/rooms"},
	{"drop $KEY/rooms --yes", "$KEY/rooms"},
	{"status", "The cluster can lose 1."},
	{"member list --json", `"role":"leader"`},
	{"compact", "n2 is compacted"},
	{"verify", "Every member is intact"},
	{"backup $DIR/backup", "as of transaction"},
}

func TestReleasedCLIWorksAtEachStage(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		first := c.Nodes[0] // which is new from stage 1 on
		c.rollingUpgrade(func(stage int) {
			dir := t.TempDir()
			must(t, os.WriteFile(filepath.Join(dir, "rooms.csv"), []byte(importedCSV), 0o600))
			expand := strings.NewReplacer("$KEY", fmt.Sprint("stage", stage), "$DIR", dir).Replace
			for _, step := range cliSteps {
				var args []string
				for word := range strings.FieldsSeq(step.command) {
					args = append(args, expand(word))
				}
				args = append(args, "--addr", first.Addr)
				wantText(t, r.succeed(t, args...), expand(step.output))
			}
			cluster.Succeed(t, "inspect", filepath.Join(dir, "backup"))
			for _, n := range c.Nodes {
				c.checkStatus(r.succeed(t, "status", "--json", "--addr", n.Addr))
			}
		})
		wantText(t, r.succeed(t, "transfer-leader", first.Name, "--addr", first.Addr), "n0 is the leader")
		r.succeed(t, "trim-history", "--all", "--yes", "--addr", first.Addr)
		r.succeed(t, "member", "remove", "n2", "--yes", "--addr", first.Addr)
		if code := c.Nodes[2].Wait(); code != 0 {
			t.Errorf("the removed node exited with %d", code)
		}
	})
}

// An operator who upgrades the CLI first must still be able to watch the cluster.
func TestNewCLIOperatesTheClusterAtEachStage(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		c := startOld(t, r, 3)
		c.rollingUpgrade(func(stage int) {
			for _, n := range c.Nodes {
				value := fmt.Sprintf("stage %d on %s", stage, n.Name)
				cluster.Succeed(t, "add", "log", value, "--addr", n.Addr)
				wantText(t, cluster.Succeed(t, "get", "log", "--addr", n.Addr), value)
				c.checkStatus(cluster.Succeed(t, "status", "--json", "--addr", n.Addr))
				wantText(t, cluster.Succeed(t, "verify", "--addr", n.Addr), "Every member is intact")
			}
		})
	})
}

// checkStatus checks the output of status --json against the nodes.
func (c *mixedCluster) checkStatus(output string) {
	c.t.Helper()
	var status struct {
		Available bool
		Leader    string
		Members   []struct{ Name, Version, Problem string }
	}
	must(c.t, json.Unmarshal([]byte(output), &status))
	if !status.Available || status.Leader == "" || len(status.Members) != len(c.Nodes) {
		c.t.Fatalf("status gave %s", output)
	}
	for i, member := range status.Members {
		n := c.Nodes[i]
		if member.Name != n.Name || member.Problem != "" || isOld(n) != (member.Version == c.release.Name) {
			c.t.Fatalf("status is wrong about %s: %s", n.Name, output)
		}
	}
}

//go:build compat

package compat

import (
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestMain(m *testing.M) { cluster.Main(m) }

var (
	command = cluster.CommandFor
	must    = cluster.Must
)

// startCluster starts three nodes, and returns the addresses of two.
func startCluster(t *testing.T) (leader, follower string) {
	c := cluster.Start(t, 3)
	return c.Leader().Addr, c.Followers()[0].Addr
}

package operations

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestLeaderWhoseDiskFailsGivesWayAndSaysWhy(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3)
	load := startLoad(t, c)
	leader := c.Leader()
	// The kernel then fails each write past the Raft log's two header pages.
	must(t, unix.Prlimit(leader.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 8 << 10, Max: 8 << 10}, nil))
	wantExit(t, leader, 1, "raft.db", "file too large")
	load.advance()
	leader.Start()
	load.finish(c.Nodes...)
	verify(t, leader)
}

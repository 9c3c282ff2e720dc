package service

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"
)

// RedisVersion is what clients are told, which pick their features by it.
const RedisVersion = "7.0.0"

func field[V ~string | ~int | ~int64 | ~uint64](name string, value V) string {
	return fmt.Sprintf("%s:%v\r\n", name, value)
}

func (s *Service) info(c call) error {
	wanted := c.Args
	n := s.Node.Status()
	st := n.Storage
	sections := [][]string{
		{"Server", field("tidelog_version", n.Version), field("redis_version", RedisVersion), field("redis_mode", "standalone"),
			field("name", n.Name), field("node_id", n.ID), field("cluster_id", n.Cluster), field("process_id", os.Getpid()),
			field("uptime_in_seconds", int64(time.Since(s.started).Seconds()))},
		{"Clients", field("connected_clients", s.Metrics.Connections.Load()), field("behind_dropped", n.BehindDropped)},
		{"Persistence", field("loading", 0)},
		{"Raft", field("raft_state", n.State), field("raft_leader", n.Leader), field("raft_leader_addr", n.LeaderAddr),
			field("raft_term", n.Term), field("members", strings.Join(n.MemberAddrs, ",")),
			field("raft_commit_index", n.CommitIndex), field("raft_applied_index", n.AppliedIndex),
			field("raft_first_index", n.FirstLogIndex), field("raft_snapshot_index", n.SnapshotIndex), field("raft_log_bytes", n.LogBytes),
			field("snapshots_taken", n.SnapshotsTaken), field("snapshots_installed", n.SnapshotsInstalled)},
		{"Storage", field("last_t", uint64(n.LastTx)), field("clock_ms", int64(n.Clock)), field("logs", st.Logs),
			field("l0_segments", st.L0Segments), field("l1_segments", st.L1Segments), field("files", st.Files),
			field("segment_bytes", st.SegmentBytes), field("history_bytes", st.HistoryBytes),
			field("memtable_bytes", st.MemtableBytes), field("cache_bytes", st.CacheBytes),
			field("flushes", st.Flushes), field("compactions", st.Compactions), field("write_stalls", st.Stalls),
			field("segment_bytes_written", st.SegmentBytesWritten), field("disk_free_bytes", n.FreeBytes)},
	}
	asked := func(name string) bool {
		return slices.ContainsFunc(wanted, func(word []byte) bool { return bytes.EqualFold(word, []byte(name)) })
	}
	var shown []string
	for _, section := range sections {
		if len(wanted) == 0 || asked("all") || asked("default") || asked("everything") || asked(section[0]) {
			shown = append(shown, "# "+section[0]+"\r\n"+strings.Join(section[1:], ""))
		}
	}
	c.out.Text(strings.Join(shown, "\r\n"))
	return nil
}

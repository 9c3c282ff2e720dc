package service

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
)

// RedisVersion is what clients are told, which pick their features by it.
const RedisVersion = "7.0.0"

// A field is one fact about the node. INFO prints it, and NODE STATUS sends it as what it is.
type field struct {
	name     string
	value    fieldValue
	infoOnly bool
}

type fieldValue interface {
	fmt.Stringer
	send(fsm.Sink)
}

type (
	textValue   string
	numberValue int64 // negative if unknown
	listValue   []string
)

func (v textValue) String() string   { return string(v) }
func (v numberValue) String() string { return fmt.Sprint(int64(v)) }
func (v listValue) String() string   { return strings.Join(v, ",") }

func (v textValue) send(out fsm.Sink) { out.Text(string(v)) }

func (v numberValue) send(out fsm.Sink) {
	if v < 0 {
		out.Null()
	} else {
		out.Number(uint64(v))
	}
}

func (v listValue) send(out fsm.Sink) {
	out.Array(len(v))
	for _, item := range v {
		out.Text(item)
	}
}

func textField(name, value string) field { return field{name: name, value: textValue(value)} }

func numberField[N integer](name string, value N) field {
	return field{name: name, value: numberValue(value)}
}

func infoOnly(f field) field {
	f.infoOnly = true
	return f
}

type section struct {
	name   string
	fields []field
}

func (s *Service) sections() []section {
	n := s.Node.Status()
	store := n.Storage
	return []section{
		{"Server", []field{
			textField("tidelog_version", n.Version),
			infoOnly(textField("redis_version", RedisVersion)),
			infoOnly(textField("redis_mode", "standalone")),
			textField("name", n.Name),
			textField("node_id", n.ID),
			textField("cluster_id", n.Cluster),
			numberField("cluster_version", n.ClusterVersion),
			infoOnly(numberField("process_id", os.Getpid())),
			numberField("uptime_in_seconds", int64(time.Since(s.started).Seconds())),
		}},
		{"Clients", []field{
			numberField("connected_clients", s.Metrics.Connections.Load()),
			infoOnly(numberField("behind_dropped", n.BehindDropped)),
		}},
		{"Persistence", []field{
			infoOnly(numberField("loading", 0)),
		}},
		{"Raft", []field{
			textField("raft_state", n.State),
			textField("raft_leader", n.Leader),
			textField("raft_leader_addr", n.LeaderAddr),
			numberField("raft_term", n.Term),
			{name: "members", value: listValue(n.MemberAddrs)},
			numberField("quorum", boolToInt(n.Quorum)),
			numberField("raft_commit_index", n.CommitIndex),
			numberField("raft_applied_index", n.AppliedIndex),
			infoOnly(numberField("raft_first_index", n.FirstLogIndex)),
			infoOnly(numberField("raft_snapshot_index", n.SnapshotIndex)),
			numberField("raft_log_bytes", n.LogBytes),
			infoOnly(numberField("snapshots_taken", n.SnapshotsTaken)),
			infoOnly(numberField("snapshots_installed", n.SnapshotsInstalled)),
		}},
		{"Storage", []field{
			numberField("last_t", n.LastTx),
			numberField("clock_ms", n.Clock),
			numberField("logs", store.Logs),
			numberField("l0_segments", store.L0Segments),
			numberField("l1_segments", store.L1Segments),
			infoOnly(numberField("files", store.Files)),
			numberField("segment_bytes", store.SegmentBytes),
			numberField("history_bytes", store.HistoryBytes),
			numberField("memtable_bytes", store.MemtableBytes),
			numberField("cache_bytes", store.CacheBytes),
			numberField("flushes", store.Flushes),
			numberField("compactions", store.Compactions),
			infoOnly(numberField("write_stalls", store.Stalls)),
			numberField("segment_bytes_written", store.SegmentBytesWritten),
			numberField("disk_free_bytes", n.FreeBytes),
		}},
	}
}

func (s *Service) info(c call) error {
	asked := func(name string) bool {
		return slices.ContainsFunc(c.Args, func(word []byte) bool { return bytes.EqualFold(word, []byte(name)) })
	}
	all := len(c.Args) == 0 || asked("all") || asked("default") || asked("everything")
	var out strings.Builder
	for _, section := range s.sections() {
		if !all && !asked(section.name) {
			continue
		}
		if out.Len() > 0 {
			out.WriteString("\r\n")
		}
		fmt.Fprintf(&out, "# %s\r\n", section.name)
		for _, f := range section.fields {
			fmt.Fprintf(&out, "%s:%s\r\n", f.name, f.value)
		}
	}
	c.out.Text(out.String())
	return nil
}

func (s *Service) status(c call) error {
	var fields []field
	for _, section := range s.sections() {
		fields = append(fields, section.fields...)
	}
	fields = slices.DeleteFunc(fields, func(f field) bool { return f.infoOnly })
	c.out.Map(len(fields) + 1)
	for _, f := range fields {
		c.out.Text(f.name)
		f.value.send(c.out)
	}
	grant := c.Grant()
	c.out.Text("token")
	c.out.Map(3)
	text(c.out, "name", grant.Name)
	text(c.out, "rights", grant.Right.String())
	text(c.out, "prefix", grant.Prefix)
	return nil
}

package web

import (
	"strconv"
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/auth"
)

// The fields of INFO that the API promises, by type. A name may well be all digits,
// so the type cannot be told from the value.
var (
	statusTexts   = strings.Fields("tidelog_version name node_id cluster_id raft_state raft_leader raft_leader_addr")
	statusNumbers = strings.Fields(`uptime_in_seconds connected_clients raft_term raft_commit_index raft_applied_index
		raft_log_bytes last_t clock_ms logs l0_segments l1_segments segment_bytes history_bytes memtable_bytes cache_bytes
		flushes compactions segment_bytes_written disk_free_bytes`)
)

func (s *server) status(c *call) {
	s.answer(c, func(out *encoder) fsm.Sink { return statusSink{out, c.caller.Grant()} })
}

// statusSink turns the text of INFO into an object, and adds the caller's rights.
type statusSink struct {
	*encoder
	grant auth.Grant
}

func (s statusSink) Text(info string) {
	fields := map[string]string{}
	for line := range strings.Lines(info) {
		name, value, _ := strings.Cut(strings.TrimRight(line, "\r\n"), ":")
		fields[name] = value
	}
	out := s.encoder
	text := func(name, value string) {
		out.Text(name)
		out.Text(value)
	}
	out.Map(len(statusTexts) + len(statusNumbers) + 2)
	for _, name := range statusTexts {
		text(name, fields[name])
	}
	for _, name := range statusNumbers {
		out.Text(name)
		if n, err := strconv.ParseUint(fields[name], 10, 64); err == nil {
			out.Number(n)
		} else {
			out.Null() // as free space is, if the system does not say
		}
	}
	members := strings.FieldsFunc(fields["members"], func(r rune) bool { return r == ',' })
	out.Text("members")
	out.Array(len(members))
	for _, addr := range members {
		out.Text(addr)
	}
	out.Text("token")
	out.Map(3)
	text("name", s.grant.Name)
	text("rights", s.grant.Right.String())
	text("prefix", s.grant.Prefix)
}

package client

import (
	"context"
	"strings"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// queryStatusV1 is only for a node of version 1, which has no NODE STATUS. It
// reads the text of INFO as that version wrote it, and never needs a new field.
func queryStatusV1(ctx context.Context, c *conn) (status nodeStatus, err error) {
	err = c.roundTrip(ctx, newRequest("INFO"), func(r *resp.ReplyReader) { status = parseInfoV1(r.Text()) })
	return status, err
}

func parseInfoV1(info string) nodeStatus {
	var status nodeStatus
	var raftState string
	for line := range strings.Lines(info) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		if value == "" {
			continue
		}
		switch name {
		case "raft_state":
			raftState = value
		case "raft_leader_addr":
			status.leaderAddr = value
		case "cluster_id":
			status.clusterID = value
		case "members":
			status.members = strings.Split(value, ",")
		}
	}
	status.role = roleOf(raftState, status.leaderAddr)
	return status
}

package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// A role ranks nodes by how well they can serve.
type role int

const (
	roleNoLeader role = iota // good for stale reads only
	roleFollower             // forwards to the leader
	roleLeader
)

// A nodeStatus is what a node says about the cluster.
type nodeStatus struct {
	role       role
	clusterID  string
	leaderAddr string
	members    []string
}

func roleOf(raftState, leaderAddr string) role {
	switch {
	case raftState == "leader":
		return roleLeader
	case leaderAddr != "":
		return roleFollower
	default:
		return roleNoLeader
	}
}

func queryStatus(ctx context.Context, c *conn) (status nodeStatus, err error) {
	err = c.roundTrip(ctx, newRequest("NODE", "STATUS"), func(r *resp.ReplyReader) { status = readStatus(r) })
	return status, err
}

func readStatus(r *resp.ReplyReader) nodeStatus {
	var status nodeStatus
	var raftState string
	for n := r.Map(); n > 0 && r.Err() == nil; n-- {
		name := r.Text()
		if r.Null() {
			continue
		}
		switch name {
		case "raft_state":
			raftState = r.Text()
		case "raft_leader_addr":
			status.leaderAddr = r.Text()
		case "cluster_id":
			status.clusterID = r.Text()
		case "members":
			status.members = readList(r, func(int) string { return r.Text() })
		default:
			r.Reply()
		}
	}
	status.role = roleOf(raftState, status.leaderAddr)
	return status
}

// sameCluster returns a check that every connection leads to the same cluster as the first.
func sameCluster() func(context.Context, *conn) error {
	var first string
	return func(ctx context.Context, c *conn) error {
		status, err := queryStatus(ctx, c)
		if errors.Is(err, errGenericReply) {
			status, err = queryStatusV1(ctx, c)
		}
		switch {
		case err != nil:
			return err
		case first != "" && status.clusterID == "":
			return unavailable(c.addr, errors.New("it is not in any cluster yet"))
		case first != "" && status.clusterID != first:
			return fmt.Errorf("%w: %s is in cluster %s, not in %s", ErrClusterChanged, c.addr, status.clusterID, first)
		}
		first = status.clusterID
		return nil
	}
}

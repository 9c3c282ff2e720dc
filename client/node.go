package client

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// A lane is a kind of traffic with connections of its own. The server answers a
// connection in order, so a read behind a write would wait for a disk, a
// short read behind a scan for megabytes, and a stale read behind any other for
// the quorum that it is meant to do without.
type lane int

const (
	readLane lane = iota
	scanLane
	staleLane
	writeLane
	bulkLane
	laneCount
)

const (
	maxLaneWidth = 4
	// A write of this size gains more from a commit of its own than from sharing one.
	bulkBytes = 16 << 10
	// A read that may return more entries than this is a scan.
	maxShortReadEntries = 256
)

// The server commits one batch of a connection at a time, so large writes
// overlap only on separate connections. Small requests do best on one, where
// they share system calls.
var laneWidths = [laneCount]int{readLane: 1, scanLane: 2, staleLane: 2, writeLane: 1, bulkLane: maxLaneWidth}

// A node is the client's connections to one address. Once ended it stays so.
type node struct {
	addr   string
	router *router
	// ctx owns the connections. Its cause is what their calls fail with.
	ctx context.Context
	end context.CancelCauseFunc

	used    atomic.Bool  // picked since the last tick
	heard   atomic.Bool  // sent bytes since the last probe began
	streams atomic.Int32 // open histories and tails

	mu    sync.Mutex
	pipes [laneCount][maxLaneWidth]*pipe

	// These belong to the survey.
	control *conn
	status  status
}

func (n *node) dial(ctx context.Context) (*conn, error) {
	return dial(ctx, n.ctx, &n.router.options, n.addr, &n.heard)
}

// abandon closes the node's connections. Calls on them fail as cut off, whatever
// the reason: a refusal of the probe says nothing about their writes.
func (n *node) abandon(reason error) {
	if !errors.Is(reason, ErrUnavailable) {
		reason = unavailable(n.addr, reason)
	}
	n.end(reason)
}

// claimPipe returns the least loaded pipe of a lane, for one send. It opens one
// more only if all are busy.
func (n *node) claimPipe(l lane) (*pipe, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	pipes := n.pipes[l][:laneWidths[l]]
	var best *pipe
	vacant := -1
	least := 0
	for i, p := range pipes {
		if p == nil || p.retired.Load() {
			vacant = i
		} else if load := p.load(); best == nil || load < least {
			best = p
			least = load
		}
	}
	if best == nil || least > 0 && vacant >= 0 {
		fresh := newPipe()
		if !n.router.spawn(func() { fresh.run(n) }) {
			return nil, ErrClosed
		}
		pipes[vacant] = fresh
		best = fresh
	}
	best.claims.Add(1)
	return best, nil
}

// active reports whether anyone has used the node since it was last asked, or waits on it.
func (n *node) active() bool {
	if n.used.Swap(false) || n.streams.Load() > 0 {
		return true
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, pipes := range n.pipes {
		for _, p := range pipes {
			if p != nil && p.load() > 0 {
				return true
			}
		}
	}
	return false
}

// probe refreshes n.status.
func (n *node) probe(ctx context.Context) error {
	limit := n.router.options.ProbeTimeout
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	reused := n.control != nil
	err := n.askStatus(limited)
	if err != nil && reused && limited.Err() == nil {
		// The old connection may only have been closed for idleness.
		err = n.askStatus(limited)
	}
	switch {
	case err != nil && limited.Err() != nil:
		return silent(n.addr, limit)
	case err == nil, misconfigured(err), errors.Is(err, ErrUnavailable):
		return err
	default:
		return unavailable(n.addr, err)
	}
}

func (n *node) askStatus(ctx context.Context) (err error) {
	if n.control == nil {
		if n.control, err = dial(ctx, n.ctx, &n.router.options, n.addr, nil); err != nil {
			return err
		}
	}
	var info string
	if err := n.control.exchange(ctx, newRequest("INFO"), func(r *resp.ReplyReader) { info = r.Text() }); err != nil {
		n.control.close()
		n.control = nil
		return err
	}
	n.status = parseStatus(info)
	return nil
}

// A standing ranks nodes by how well they can serve.
type standing int

const (
	leaderless standing = iota // good for stale reads only
	following                  // forwards to the leader
	leading
)

// A status is what a node's INFO says about the cluster.
type status struct {
	standing   standing
	clusterID  string
	leaderAddr string
	members    []string
}

func parseStatus(info string) status {
	var s status
	for line := range strings.Lines(info) {
		switch name, value, _ := strings.Cut(strings.TrimSpace(line), ":"); {
		case value == "":
		case name == "raft_state" && value == "leader":
			s.standing = leading
		case name == "raft_leader_addr":
			s.leaderAddr = value
			s.standing = max(s.standing, following)
		case name == "cluster_id":
			s.clusterID = value
		case name == "members":
			s.members = strings.Split(value, ",")
		}
	}
	return s
}

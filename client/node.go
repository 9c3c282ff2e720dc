package client

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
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

// A node is the client's connections to one address. Once disconnected, it is not used again.
type node struct {
	addr   string
	router *router
	// ctx owns the connections. Its cause is what their calls fail with.
	ctx    context.Context
	cancel context.CancelCauseFunc

	used     atomic.Bool  // picked since the last tick
	received atomic.Bool  // sent bytes since the last probe began
	streams  atomic.Int32 // open histories and tails

	mu        sync.Mutex
	pipelines [laneCount][maxLaneWidth]*pipeline

	// Only the selector uses these.
	control     *conn
	controlIsV1 bool // the node refused NODE STATUS on this connection
	status      nodeStatus
}

func (n *node) dial(ctx context.Context) (*conn, error) {
	return dial(ctx, n.ctx, &n.router.options, n.addr, &n.received)
}

// disconnect closes the node's connections. Calls on them fail with
// ErrUnavailable, whatever the reason: a refused probe says nothing about their writes.
func (n *node) disconnect(reason error) {
	if !errors.Is(reason, ErrUnavailable) {
		reason = unavailable(n.addr, reason)
	}
	n.cancel(reason)
}

// send queues a request on a pipeline of the lane, as pipeline.send does.
func (n *node) send(ctx context.Context, l lane, q *request, once writeID, call receiver) error {
	for {
		p, err := n.reservePipeline(l)
		if err != nil {
			return err
		}
		if err := p.send(ctx, q, once, call); !errors.Is(err, errRetired) {
			return err
		}
	}
}

// reservePipeline returns the least loaded pipeline of a lane, for one send. It
// opens one more only if all are busy.
func (n *node) reservePipeline(l lane) (*pipeline, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	pipelines := n.pipelines[l][:laneWidths[l]]
	var best *pipeline
	vacant := -1
	least := 0
	for i, p := range pipelines {
		if p == nil || p.retired.Load() {
			vacant = i
		} else if load := p.load(); best == nil || load < least {
			best = p
			least = load
		}
	}
	if best == nil || least > 0 && vacant >= 0 {
		fresh := newPipeline()
		if !n.router.spawn(func() { fresh.run(n) }) {
			return nil, ErrClosed
		}
		pipelines[vacant] = fresh
		best = fresh
	}
	best.reservations.Add(1)
	return best, nil
}

// active reports whether anyone has used the node since it was last asked, or waits on it.
func (n *node) active() bool {
	if n.used.Swap(false) || n.streams.Load() > 0 {
		return true
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, pipelines := range n.pipelines {
		for _, p := range pipelines {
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
	err := n.fetchStatus(limited)
	if err != nil && reused && limited.Err() == nil {
		// The old connection may only have been closed for idleness.
		err = n.fetchStatus(limited)
	}
	switch {
	case err != nil && limited.Err() != nil:
		return noAnswer(n.addr, limit)
	case err == nil, isConfigError(err), errors.Is(err, ErrUnavailable):
		return err
	default:
		return unavailable(n.addr, err)
	}
}

func (n *node) fetchStatus(ctx context.Context) (err error) {
	if n.control == nil {
		if n.control, err = dial(ctx, n.ctx, &n.router.options, n.addr, nil); err != nil {
			return err
		}
		n.controlIsV1 = false // it may have been upgraded since the last connection
	}
	var status nodeStatus
	if !n.controlIsV1 {
		status, err = queryStatus(ctx, n.control)
		n.controlIsV1 = errors.Is(err, errGenericReply)
	}
	if n.controlIsV1 {
		status, err = queryStatusV1(ctx, n.control)
	}
	if err != nil {
		n.control.close()
		n.control = nil
		return err
	}
	n.status = status
	return nil
}

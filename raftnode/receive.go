package raftnode

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
)

// maxBacklogBytes of committed entries may wait for this replica before it takes
// no more. Raft queues them in memory by count.
const maxBacklogBytes = 32 << 20

var errBusy = errors.New("this node is behind with storing or applying")

// receive looks over each request from another node before Raft sees it. A
// connection has one request open at a time, so there is no order to keep.
func (l *link) receive() {
	n := l.node
	for {
		select {
		case rpc := <-l.NetworkTransport.Consumer():
			n.workers.Go(func() {
				if err := l.admit(rpc); err != nil {
					rpc.Respond(nil, err)
				}
			})
		case <-n.ctx.Done():
			return
		}
	}
}

// admit passes a request on, or says why not. It does not wait for long: the sender
// tries again on a new connection, and each would hold its request in memory for
// as long as this node's disk is full or hangs.
func (l *link) admit(rpc raft.RPC) error {
	n := l.node
	ctx, cancel := context.WithTimeout(n.ctx, n.callTimeout())
	defer cancel()
	switch req := rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		return l.receiveEntries(ctx, rpc, req)
	case *raft.InstallSnapshotRequest:
		reply, err := l.receiveSnapshot(req, rpc.Reader)
		// The connection would take the rest for another request.
		_, restErr := io.Copy(io.Discard, rpc.Reader)
		rpc.Respond(reply, errors.Join(err, restErr))
		return nil
	case *raft.TimeoutNowRequest:
		// Raft would obey one that a deposed leader sent long ago.
		if string(req.ID) != n.leader() {
			return errors.New("only the leader can hand over")
		}
	}
	return l.deliver(ctx, rpc)
}

func (l *link) deliver(ctx context.Context, rpc raft.RPC) error {
	// After a failed write, Raft would take entries in memory for stored.
	if ctx.Err() == nil {
		select {
		case l.requests <- rpc:
			return nil
		case <-ctx.Done():
		}
	}
	return errBusy
}

// inject hands Raft a request that came over no connection.
func (l *link) inject(ctx context.Context, request raft.WithRPCHeader) {
	_ = l.deliver(ctx, raft.RPC{Command: request, RespChan: make(chan raft.RPCResponse, 1)}) // the caller watches for the effect
}

func header(id string) raft.RPCHeader {
	return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(id), Addr: []byte(id)}
}

func (l *link) receiveEntries(ctx context.Context, rpc raft.RPC, req *raft.AppendEntriesRequest) error {
	n := l.node
	for _, entry := range req.Entries {
		if err := logstore.Verify(entry); err != nil {
			n.log.Error("refused an entry that was damaged on its way here", "error", err)
			return err
		}
	}
	keepsUp := func() bool { return n.logs.Bytes(n.replica.applied.Load(), n.raft.CommitIndex()) <= maxBacklogBytes }
	if len(req.Entries) > 0 && !n.replica.advanced.Await(ctx.Done(), keepsUp) || l.installing.Acquire(ctx, 1) != nil {
		return errBusy
	}
	defer l.installing.Release(1)
	// What a snapshot covers is committed, and so matches any leader's log. Raft
	// would look for it in the log, and refuse the append for ever, or store it
	// there, with a gap before what comes next.
	if covered := n.snapshots.Latest().Index; req.PrevLogEntry <= covered {
		req.Entries = req.Entries[min(covered-req.PrevLogEntry, uint64(len(req.Entries))):]
		req.PrevLogEntry = 0
		req.PrevLogTerm = 0
	}
	return l.deliver(ctx, rpc)
}

func (l *link) receiveSnapshot(req *raft.InstallSnapshotRequest, archive io.Reader) (*raft.InstallSnapshotResponse, error) {
	n := l.node
	ctx, cancel := context.WithTimeout(n.ctx, snapshotIdleTimeout)
	defer cancel()
	if l.receiving.Acquire(ctx, 1) != nil {
		return nil, errBusy
	}
	defer l.receiving.Release(1)
	if term := n.raft.CurrentTerm(); req.Term < term || l.mayInstall(req.LastLogIndex, req.LastLogTerm) != nil {
		return &raft.InstallSnapshotResponse{RPCHeader: header(n.roster.id), Term: term, Success: req.Term >= term}, nil
	}
	var answer raft.RPCResponse
	if err := n.snapshots.Receive(req.LastLogIndex, archive, func() { answer = l.install(req) }); err != nil {
		n.log.Warn("could not receive a snapshot", "error", err)
		return nil, err
	}
	reply, _ := answer.Response.(*raft.InstallSnapshotResponse)
	return reply, answer.Error
}

// install has Raft switch to a snapshot whose files have arrived.
func (l *link) install(req *raft.InstallSnapshotRequest) raft.RPCResponse {
	n := l.node
	n.snapshotting.Lock()
	defer n.snapshotting.Unlock()
	if l.installing.Acquire(n.ctx, 1) != nil {
		return raft.RPCResponse{Error: errStopped}
	}
	defer l.installing.Release(1)
	answer := make(chan raft.RPCResponse, 1)
	req.Size = 0
	if l.deliver(n.ctx, raft.RPC{Command: req, Reader: strings.NewReader(""), RespChan: answer}) != nil {
		return raft.RPCResponse{Error: errStopped}
	}
	return <-answer
}

// mayInstall refuses a snapshot that would take this replica back in time.
func (l *link) mayInstall(index, _ uint64) error {
	if have := max(l.node.raft.CommitIndex(), l.node.snapshots.Latest().Index); index <= have {
		return fmt.Errorf("the log is committed to %d, past the snapshot at %d", have, index)
	}
	return nil
}

func (l *link) installed(index, term uint64) error { return l.node.logs.Reconcile(index, term) }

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

// receive looks over each request from another node before Raft sees it.
func (l *link) receive() {
	n := l.node
	for {
		var rpc raft.RPC
		select {
		case rpc = <-l.NetworkTransport.Consumer():
		case <-n.ctx.Done():
			return
		}
		switch req := rpc.Command.(type) {
		case *raft.AppendEntriesRequest:
			l.receiveEntries(rpc, req)
		case *raft.InstallSnapshotRequest:
			n.workers.Go(func() { l.receiveSnapshot(rpc, req) })
		case *raft.TimeoutNowRequest:
			// Raft would obey one that a deposed leader sent long ago.
			if string(req.ID) != n.leader() {
				rpc.Respond(nil, errors.New("only the leader can hand over"))
				continue
			}
			l.deliver(n.ctx, rpc)
		default:
			l.deliver(n.ctx, rpc)
		}
	}
}

func (l *link) deliver(ctx context.Context, rpc raft.RPC) bool {
	select {
	case l.requests <- rpc:
		return true
	case <-ctx.Done():
		return false
	}
}

// inject hands Raft a request that came over no connection.
func (l *link) inject(ctx context.Context, request raft.WithRPCHeader) {
	l.deliver(ctx, raft.RPC{Command: request, RespChan: make(chan raft.RPCResponse, 1)})
}

func header(id string) raft.RPCHeader {
	return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(id), Addr: []byte(id)}
}

func (l *link) receiveEntries(rpc raft.RPC, req *raft.AppendEntriesRequest) {
	n := l.node
	for _, entry := range req.Entries {
		if err := logstore.Verify(entry); err != nil {
			n.log.Error("refused an entry that was damaged on its way here", "error", err)
			rpc.Respond(nil, err)
			return
		}
	}
	// What a snapshot covers is committed, and so matches any leader's log. Raft
	// would look for it in the log, and refuse the append for ever.
	if covered := n.snapshots.Latest().Index; req.PrevLogEntry <= covered {
		req.Entries = req.Entries[min(covered-req.PrevLogEntry, uint64(len(req.Entries))):]
		req.PrevLogEntry, req.PrevLogTerm = 0, 0
	}
	keepsUp := func() bool { return n.logs.Bytes(n.replica.applied.Load(), n.raft.CommitIndex()) <= maxBacklogBytes }
	if len(req.Entries) == 0 || keepsUp() {
		l.deliver(n.ctx, rpc)
		return
	}
	n.workers.Go(func() {
		ctx, cancel := context.WithTimeout(n.ctx, n.callTimeout())
		defer cancel()
		if !n.replica.advanced.Await(ctx.Done(), keepsUp) || !l.deliver(ctx, rpc) {
			rpc.Respond(nil, errors.New("this replica is behind with applying"))
		}
	})
}

func (l *link) receiveSnapshot(rpc raft.RPC, req *raft.InstallSnapshotRequest) {
	n, archive := l.node, rpc.Reader
	l.receiving.Lock()
	defer l.receiving.Unlock()
	term := n.raft.CurrentTerm()
	reply := raft.RPCResponse{Response: &raft.InstallSnapshotResponse{RPCHeader: header(n.roster.id), Term: term, Success: req.Term >= term}}
	if req.Term >= term && l.mayInstall(req.LastLogIndex, req.LastLogTerm) == nil {
		err := n.snapshots.Receive(req.LastLogIndex, archive, func() {
			n.snapshotting.Lock()
			defer n.snapshotting.Unlock()
			answer := make(chan raft.RPCResponse, 1)
			req.Size, reply = 0, raft.RPCResponse{Error: errStopped}
			if l.deliver(n.ctx, raft.RPC{Command: req, Reader: strings.NewReader(""), RespChan: answer}) {
				reply = <-answer
			}
		})
		if err != nil {
			n.log.Warn("could not receive a snapshot", "error", err)
			reply = raft.RPCResponse{Error: err}
		}
	}
	// The connection would take the rest for another request.
	_, err := io.Copy(io.Discard, archive)
	rpc.Respond(reply.Response, errors.Join(reply.Error, err))
}

// mayInstall refuses a snapshot that would take this replica back in time.
func (l *link) mayInstall(index, _ uint64) error {
	if have := max(l.node.raft.CommitIndex(), l.node.snapshots.Latest().Index); index <= have {
		return fmt.Errorf("the log is committed to %d, past the snapshot at %d", have, index)
	}
	return nil
}

func (l *link) installed(index, term uint64) error { return l.node.logs.Reconcile(index, term) }

package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/logstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
)

// maxBacklogBytes of committed entries may wait for this replica before it takes
// no more. Raft queues them in memory by count.
const maxBacklogBytes = 32 << 20

// ErrBusy turns away a request that Raft cannot take now.
var ErrBusy = errors.New("this node is behind with storing or applying")

// Run looks over each request from another node before Raft sees it. A connection
// has one request open at a time, so there is no order to keep.
func (t *Transport) Run() {
	var handlers sync.WaitGroup
	defer handlers.Wait()
	for {
		select {
		case rpc := <-t.NetworkTransport.Consumer():
			handlers.Go(func() {
				if err := t.Receive(rpc); err != nil {
					rpc.Respond(nil, err)
				}
			})
		case <-t.ctx.Done():
			return
		}
	}
}

// Receive passes a request on, or says why not. It does not wait for long: the sender
// tries again on a new connection, and each would hold its request in memory for
// as long as this node's disk is full or hangs.
func (t *Transport) Receive(rpc raft.RPC) error {
	ctx, cancel := context.WithTimeout(t.ctx, t.env.CallTimeout)
	defer cancel()
	switch req := rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		return t.receiveEntries(ctx, rpc, req)
	case *raft.InstallSnapshotRequest:
		reply, err := t.receiveSnapshot(req, rpc.Reader)
		// The connection would take the rest for another request.
		_, restErr := io.Copy(io.Discard, rpc.Reader)
		rpc.Respond(reply, errors.Join(err, restErr))
		return nil
	case *raft.TimeoutNowRequest:
		// Raft would obey one that a deposed leader sent long ago.
		if string(req.ID) != t.raft.Leader() {
			return errors.New("only the leader can hand over")
		}
	}
	return t.deliver(ctx, rpc)
}

func (t *Transport) deliver(ctx context.Context, rpc raft.RPC) error {
	// After a failed write, Raft would take entries in memory for stored.
	if ctx.Err() == nil {
		select {
		case t.requests <- rpc:
			return nil
		case <-ctx.Done():
		}
	}
	return ErrBusy
}

// Inject hands Raft a request that came over no connection. The caller watches for the effect.
func (t *Transport) Inject(ctx context.Context, request raft.WithRPCHeader) {
	_ = t.deliver(ctx, raft.RPC{Command: request, RespChan: make(chan raft.RPCResponse, 1)})
}

// Campaign has this node stand for election at once.
func (t *Transport) Campaign() {
	t.Inject(t.ctx, &raft.TimeoutNowRequest{RPCHeader: Header(t.env.Self)})
}

// CampaignAfter is Campaign, unless Raft has left a term. The request waits in no queue,
// where the vote that elects another leader could get ahead of it.
func (t *Transport) CampaignAfter(term uint64) {
	ctx, cancel := context.WithTimeout(t.ctx, t.env.ElectionTimeout)
	defer cancel()
	request := raft.RPC{Command: &raft.TimeoutNowRequest{RPCHeader: Header(t.env.Self)}, RespChan: make(chan raft.RPCResponse, 1)}
	for ctx.Err() == nil && t.env.Data.Logs.Term() == term {
		select {
		case t.requests <- request:
			return
		default:
			wait.Sleep(ctx, time.Millisecond, nil)
		}
	}
}

// LearnCommit tells Raft that a leader has committed an entry of its own term. Raft
// ignores it unless this node has that very entry.
func (t *Transport) LearnCommit(ctx context.Context, leader string, term, index uint64) {
	t.Inject(ctx, &raft.AppendEntriesRequest{
		RPCHeader: Header(leader), Term: term, PrevLogEntry: index, PrevLogTerm: term, LeaderCommitIndex: index,
	})
}

func (t *Transport) receiveEntries(ctx context.Context, rpc raft.RPC, req *raft.AppendEntriesRequest) error {
	for _, entry := range req.Entries {
		if err := logstore.Verify(entry); err != nil {
			t.env.Log.Error("refused an entry that was damaged on its way here", "error", err)
			return err
		}
	}
	if len(req.Entries) > 0 && !t.raft.replica.advanced.Await(ctx.Done(), t.backlogFits) {
		return ErrBusy
	}
	if t.installing.Acquire(ctx, 1) != nil {
		return ErrBusy
	}
	defer t.installing.Release(1)
	// What a snapshot covers is committed, and so matches any leader's log. Raft
	// would look for it in the log, and refuse the append for ever, or store it
	// there, with a gap before what comes next.
	if covered := t.env.Data.Snapshots.Latest().Index; req.PrevLogEntry <= covered {
		req.Entries = req.Entries[min(covered-req.PrevLogEntry, uint64(len(req.Entries))):]
		req.PrevLogEntry = 0
		req.PrevLogTerm = 0
	}
	entries := req.Entries
	err := t.deliver(ctx, rpc)
	if err == nil && len(entries) > 0 {
		t.env.Offered(entries[len(entries)-1].Index)
	}
	return err
}

func (t *Transport) backlogFits() bool {
	return t.env.Data.Logs.Bytes(t.raft.replica.Applied(), t.raft.CommitIndex()) <= maxBacklogBytes
}

func (t *Transport) receiveSnapshot(req *raft.InstallSnapshotRequest, archive io.Reader) (*raft.InstallSnapshotResponse, error) {
	ctx, cancel := context.WithTimeout(t.ctx, snapshotIdleTimeout)
	defer cancel()
	if t.receiving.Acquire(ctx, 1) != nil {
		return nil, ErrBusy
	}
	defer t.receiving.Release(1)
	if term := t.raft.CurrentTerm(); req.Term < term || t.MayInstall(req.LastLogIndex, req.LastLogTerm) != nil {
		return &raft.InstallSnapshotResponse{RPCHeader: Header(t.env.Self), Term: term, Success: req.Term >= term}, nil
	}
	var answer raft.RPCResponse
	install := func() { answer = t.install(req) }
	if err := t.env.Data.Snapshots.Receive(req.LastLogIndex, archive, install); err != nil {
		t.env.Log.Warn("could not receive a snapshot", "error", err)
		return nil, err
	}
	reply, _ := answer.Response.(*raft.InstallSnapshotResponse)
	return reply, answer.Error
}

// install has Raft switch to a snapshot whose files have arrived.
func (t *Transport) install(req *raft.InstallSnapshotRequest) raft.RPCResponse {
	t.Snapshotting.Lock()
	defer t.Snapshotting.Unlock()
	if t.installing.Acquire(t.ctx, 1) != nil {
		return raft.RPCResponse{Error: context.Cause(t.ctx)}
	}
	defer t.installing.Release(1)
	answer := make(chan raft.RPCResponse, 1)
	req.Size = 0
	if t.deliver(t.ctx, raft.RPC{Command: req, Reader: strings.NewReader(""), RespChan: answer}) != nil {
		return raft.RPCResponse{Error: context.Cause(t.ctx)}
	}
	return <-answer
}

// MayInstall refuses a snapshot that would take this replica back in time.
func (t *Transport) MayInstall(index, _ uint64) error {
	if have := max(t.raft.CommitIndex(), t.env.Data.Snapshots.Latest().Index); index <= have {
		return fmt.Errorf("the log is committed to %d, past the snapshot at %d", have, index)
	}
	return nil
}

package link

import (
	"context"
	"errors"
	"io"
	"slices"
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
		reply, err := t.receiveArchive(req, rpc.Reader)
		// The connection would take the rest for another request.
		_, restErr := io.Copy(io.Discard, rpc.Reader)
		rpc.Respond(reply, errors.Join(err, restErr))
		return nil
	case *raft.RequestPreVoteRequest:
		t.admitCandidate(&req.RPCHeader)
	case *raft.RequestVoteRequest:
		t.admitCandidate(&req.RPCHeader)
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

// admitCandidate lets Raft consider a candidate that is no voter in this node's configuration.
//
// The library refuses those, but it is this node's configuration that may be out of date: one
// that has missed a join must still vote for the newcomer, or the two can be a majority that
// never elects. Raft itself answers votes without regard to membership (section 4.1 of the
// dissertation). It is the candidate that counts them by its own configuration, and a voter only
// promises one vote in a term, for a log that is no shorter than its own.
//
// Those checks all stay. The library uses the header's ID for the test of membership alone, and
// records the vote under its Addr, which is also the candidate's id. Nor can a removed member
// disturb anyone: it wins no pre-vote against a live leader or a longer log.
func (t *Transport) admitCandidate(header *raft.RPCHeader) {
	<-t.raft.started
	if voters := t.raft.Voters(); len(voters) > 0 && !slices.Contains(voters, string(header.ID)) {
		header.ID = []byte(voters[0])
	}
}

package link

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
)

// maxAppendBytes bounds one append, which heartbeats wait behind.
const maxAppendBytes = 4 << 20

var errDiskStuck = errors.New("this node's disk does not respond")

// Progress is what a leader knows of a follower's log.
type Progress struct {
	term uint64
	// Match is stored there, and Needs is where the leader must be able to go on from.
	Match, Needs uint64
	// A snapshot is on its way there, or arrived then and has not been followed by an append.
	sending bool
	sent    time.Time
	// NeedsUpgrade says that only a snapshot can catch it up, and that it cannot read that.
	NeedsUpgrade bool
}

// InTransfer reports whether the follower is getting a snapshot, or may still be starting from one.
func (p Progress) InTransfer() bool { return p.sending || time.Since(p.sent) < time.Minute }

// Progress returns what is known of a follower in the current term.
func (t *Transport) Progress(id string) Progress {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.followers[id]; p.term == t.raft.CurrentTerm() {
		return p
	}
	return Progress{}
}

func (t *Transport) setProgress(id raft.ServerID, p Progress) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.followers[string(id)] = p
}

// AwaitMatch reports whether a follower soon has the log up to an index.
func (t *Transport) AwaitMatch(ctx context.Context, id string, index uint64) bool {
	ctx, cancel := context.WithTimeout(ctx, 2*t.env.CallTimeout)
	defer cancel()
	for t.Progress(id).Match < index {
		if !t.raft.IsLeader() || !wait.Sleep(ctx, 2*time.Millisecond, nil) {
			return false
		}
	}
	return true
}

// replicating reports whether this node still leads a member in a term.
func (t *Transport) replicating(id raft.ServerID, term uint64) bool {
	return t.raft.Servers().Contains(string(id)) && t.raft.leadsIn(term)
}

// checkHealth says why this node should neither lead nor stand for election.
func (t *Transport) checkHealth() error {
	if t.DiskStuck() {
		return errDiskStuck
	}
	return t.ctx.Err()
}

// AppendEntries tries until it gets through. After a failure Raft would back off
// for up to ten seconds, and keep a member that has come back waiting that long.
func (t *Transport) AppendEntries(id raft.ServerID, addr raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	<-t.raft.started
	// Raft may build one more request after it has stepped down, from a log that the
	// next leader is overwriting. That could put new entries on top of replaced ones.
	if !t.raft.leadsIn(req.Term) {
		return raft.ErrLeadershipLost
	}
	req.Entries = limitBytes(req.Entries) // Raft counts what is left in req
	// A follower commits up to the end of its own log, which past this point may
	// hold entries of a deposed leader.
	last := req.PrevLogEntry + uint64(len(req.Entries))
	req.LeaderCommitIndex = min(req.LeaderCommitIndex, last)
	heartbeat := last == 0
	for {
		// Without heartbeats, the others elect a leader that can write.
		err := t.checkHealth()
		if err == nil {
			err = t.NetworkTransport.AppendEntries(id, addr, req, resp)
		}
		if err == nil {
			break
		}
		if heartbeat || !wait.Sleep(t.ctx, wait.RetryInterval, nil) || !t.replicating(id, req.Term) {
			return err
		}
	}
	resp.NoRetryBackoff = true
	if !resp.Success || heartbeat {
		return nil
	}
	t.setProgress(id, Progress{term: req.Term, Match: last, Needs: last})
	return t.env.Data.Logs.AwaitDurable(last) // see logstore.Store.Overlap
}

// limitBytes returns the first entries that fit in one append, and at least one.
func limitBytes(entries []*raft.Log) []*raft.Log {
	bytes := 0
	for i, entry := range entries {
		bytes += len(entry.Data)
		if bytes > maxAppendBytes {
			return slices.Clone(entries[:max(i, 1)])
		}
	}
	return entries
}

// RequestVote implements raft.Transport.
func (t *Transport) RequestVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	return t.retryStaleConnections(func() error { return t.NetworkTransport.RequestVote(id, addr, req, resp) })
}

// RequestPreVote implements raft.WithPreVote.
func (t *Transport) RequestPreVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	<-t.raft.started
	if err := t.checkHealth(); err != nil {
		return err
	}
	return t.retryStaleConnections(func() error { return t.NetworkTransport.RequestPreVote(id, addr, req, resp) })
}

// SendTimeoutNow has another voter stand for election at once.
func (t *Transport) SendTimeoutNow(id string) error {
	request := &raft.TimeoutNowRequest{RPCHeader: Header(t.env.Self)}
	return t.retryStaleConnections(func() error {
		return t.TimeoutNow(raft.ServerID(id), raft.ServerAddress(id), request, &raft.TimeoutNowResponse{})
	})
}

// retryStaleConnections repeats a request that fails at once, as it does on a pooled
// connection to a member that has restarted since. It would cost an election.
func (t *Transport) retryStaleConnections(send func() error) (err error) {
	start := time.Now()
	for range PooledConnections + 1 {
		if err = send(); err == nil || time.Since(start) > t.env.ElectionTimeout {
			break
		}
	}
	return err
}

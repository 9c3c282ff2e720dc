package raftnode

import (
	"bufio"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/codec"
)

const (
	// maxAppendBytes bounds one append, which heartbeats wait behind.
	maxAppendBytes = 4 << 20
	retryPause     = 50 * time.Millisecond
)

var errDiskStuck = errors.New("this node's disk does not respond")

// progress is what a leader knows of a follower's log.
type progress struct {
	term uint64
	// match is stored there, and needs is where the leader must be able to go on from.
	match, needs uint64
}

func (l *link) progress(id string) progress {
	l.mu.Lock()
	defer l.mu.Unlock()
	if p := l.followers[id]; p.term == l.node.raft.CurrentTerm() {
		return p
	}
	return progress{}
}

func (l *link) record(id raft.ServerID, p progress) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.followers[string(id)] = p
}

// replicating reports whether this node still leads a member in a term.
func (l *link) replicating(id raft.ServerID, term uint64) bool {
	_, member := find(l.node.servers(), string(id))
	return member && l.node.leadsIn(term)
}

// unfit says why this node should neither lead nor stand for election.
func (l *link) unfit() error {
	if l.node.diskStuck() {
		return errDiskStuck
	}
	return l.node.ctx.Err()
}

// AppendEntries tries until it gets through. After a failure Raft would back off
// for up to ten seconds, and keep a member that has come back waiting that long.
func (l *link) AppendEntries(id raft.ServerID, addr raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	n := l.node
	<-n.replica.ready
	// Raft may build one more request after it has stepped down, from a log that the
	// next leader is overwriting. That could put new entries on top of replaced ones.
	if !n.leadsIn(req.Term) {
		return raft.ErrLeadershipLost
	}
	bytes := 0
	if cut := slices.IndexFunc(req.Entries, func(e *raft.Log) bool {
		bytes += len(e.Data)
		return bytes > maxAppendBytes
	}); cut >= 0 {
		req.Entries = slices.Clone(req.Entries[:max(cut, 1)]) // Raft counts what is left in req
	}
	// A follower commits up to the end of its own log, which past this point may
	// hold entries of a deposed leader.
	last := req.PrevLogEntry + uint64(len(req.Entries))
	req.LeaderCommitIndex = min(req.LeaderCommitIndex, last)
	heartbeat := last == 0
	for {
		// Without heartbeats, the others elect a leader that can write.
		err := l.unfit()
		if err == nil {
			err = l.NetworkTransport.AppendEntries(id, addr, req, resp)
		}
		if err == nil {
			break
		}
		if heartbeat || !pause(n.ctx, retryPause, nil) || !l.replicating(id, req.Term) {
			return err
		}
	}
	resp.NoRetryBackoff = true
	if !resp.Success || heartbeat {
		return nil
	}
	l.record(id, progress{req.Term, last, last})
	return n.logs.AwaitDurable(last) // see logstore.Store.Overlap
}

func (l *link) InstallSnapshot(id raft.ServerID, addr raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, archive io.Reader) error {
	n := l.node
	if !n.leadsIn(req.Term) {
		return raft.ErrLeadershipLost
	}
	if !n.roster.reachable(string(id)) {
		// Wait here, for the same reason as above, but keep no snapshot on disk for it.
		if closer, ok := archive.(io.Closer); ok {
			_ = closer.Close() // Raft closes it again, and gets the error then
		}
		for !n.roster.reachable(string(id)) && l.replicating(id, req.Term) && pause(n.ctx, retryPause, nil) {
		}
		return errors.New("the member was out of reach")
	}
	l.record(id, progress{term: req.Term, needs: req.LastLogIndex})
	n.log.Info("sending a snapshot", "to", n.roster.name(string(id)), "index", req.LastLogIndex, "bytes", req.Size)
	err := l.bulk.InstallSnapshot(id, addr, req, resp, struct{ io.Reader }{bufio.NewReaderSize(archive, 1<<20)})
	if errors.Is(err, codec.ErrCorrupt) {
		n.fail(err)
	} else if err != nil {
		n.log.Warn("could not send a snapshot", "to", n.roster.name(string(id)), "error", err)
	}
	return err
}

func (l *link) RequestVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	return l.pastStaleConnections(func() error { return l.NetworkTransport.RequestVote(id, addr, req, resp) })
}

func (l *link) RequestPreVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	<-l.node.replica.ready
	if err := l.unfit(); err != nil {
		return err
	}
	return l.pastStaleConnections(func() error { return l.NetworkTransport.RequestPreVote(id, addr, req, resp) })
}

// pastStaleConnections repeats a request that fails at once, as it does on a pooled
// connection to a member that has restarted since. It would cost an election.
func (l *link) pastStaleConnections(send func() error) (err error) {
	start := time.Now()
	for range pooledConnections + 1 {
		if err = send(); err == nil || time.Since(start) > l.node.config.ElectionTimeout {
			break
		}
	}
	return err
}

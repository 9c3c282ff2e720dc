package link

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"golang.org/x/sync/semaphore"

	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
)

// The kinds of stream.
const (
	RaftStream = "raft"
	// A leader opens a SnapshotStream to send a snapshot, and a member that heals opens a
	// FetchStream to get one. See package transfer.
	SnapshotStream = "offer"
	FetchStream    = "fetch"
	// archiveStream has a snapshot as one archive, to or from a build of version 1.
	archiveStream = "snapshot"
)

const (
	// PooledConnections to a member carry heartbeats, appends and votes side by side.
	PooledConnections = 3
	// snapshotIdleTimeout also covers the receiver's last sync and its restore.
	snapshotIdleTimeout = 30 * time.Second
	// stuckAfter is how many election timeouts a write to the log, or a wait for a flush that
	// fails, may take before a leader gives way.
	stuckAfter = 5
)

// Transport is Raft's transport, with corrections for the library's known faults in
// send.go and receive.go. Embedding keeps the optional interfaces, pre-vote's too.
//
// A member's Raft address is its id, which Env.Dial resolves for each connection,
// so addresses can change without a quorum.
type Transport struct {
	*raft.NetworkTransport
	env  Env
	ctx  context.Context
	raft *Raft
	// bulk sends archives, whose connections need other deadlines.
	bulk     *raft.NetworkTransport
	incoming chan net.Conn
	inbound  *inbound
	requests chan raft.RPC // to Raft
	// LeaderStreamsClosed rings when the leader has no stream to this node left.
	LeaderStreamsClosed broadcast.Bell

	// Snapshotting is held while this node takes a snapshot or installs the leader's.
	// Raft would let one overtake the other.
	Snapshotting sync.Mutex
	receiving    *semaphore.Weighted // one snapshot at a time
	// incomingFiles is set while some may be on disk, and lacksRoom if the rest do not fit.
	incomingFiles, lacksRoom atomic.Bool
	// SentBytes and ReceivedBytes count those of snapshots' files.
	SentBytes, ReceivedBytes atomic.Int64
	// installing is held while Raft installs a snapshot, and from fitting an append
	// to the latest snapshot until Raft has that append.
	installing *semaphore.Weighted

	mu        sync.Mutex
	followers map[string]Progress
}

func newTransport(ctx context.Context, env Env, r *Raft, logger hclog.Logger) *Transport {
	t := &Transport{
		env: env, ctx: ctx, raft: r,
		incoming: make(chan net.Conn), requests: make(chan raft.RPC), followers: map[string]Progress{},
		receiving: semaphore.NewWeighted(1), installing: semaphore.NewWeighted(1), LeaderStreamsClosed: broadcast.NewBell(),
	}
	t.inbound = &inbound{open: map[string]int{}, lastClosed: func(id string) {
		if id == r.Leader() {
			t.LeaderStreamsClosed.Ring()
		}
	}}
	open := func(kind string, idleTimeout time.Duration, incoming <-chan net.Conn) *raft.NetworkTransport {
		return raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
			Stream: &streamLayer{env: env, ctx: ctx, kind: kind, idleTimeout: idleTimeout, incoming: incoming},
			Logger: logger, MaxPool: PooledConnections, MsgpackUseNewTimeFormat: true,
			MaxRPCsInFlight: 1, // pipelining can stall for good (hashicorp/raft#612)
		})
	}
	t.NetworkTransport = open(RaftStream, 5*env.ElectionTimeout, t.incoming)
	leftovers, _ := env.Dir.FS.List(env.Data.Snapshots.IncomingDir()) // as a rule there is no such directory
	t.incomingFiles.Store(len(leftovers) > 0)
	t.bulk = open(archiveStream, snapshotIdleTimeout, nil)
	return t
}

// SetHeartbeatHandler declines the fast path, which changes the term beside Raft's
// main goroutine and can make replicas diverge (hashicorp/raft#695).
func (*Transport) SetHeartbeatHandler(func(raft.RPC)) {}

// Consumer implements raft.Transport.
func (t *Transport) Consumer() <-chan raft.RPC { return t.requests }

// Close closes all streams.
func (t *Transport) Close() error { return errors.Join(t.NetworkTransport.Close(), t.bulk.Close()) }

// DiskStuck reports whether Raft or the replica has long been waiting for this node's disk.
func (t *Transport) DiskStuck() bool {
	waited := max(t.env.Data.Logs.Stuck(), t.env.Data.Store.Stuck())
	return waited > stuckAfter*t.env.ElectionTimeout || t.raft.replica.awaitsSpace.Load()
}

// Accept takes over a stream that another node has opened.
func (t *Transport) Accept(from, kind string, conn net.Conn) {
	conn = t.inbound.track(from, conn)
	switch kind {
	case SnapshotStream:
		defer conn.Close()
		t.receiveFiles(from, ForSnapshots(conn))
		return
	case archiveStream:
		conn = ForSnapshots(conn)
	}
	select {
	case t.incoming <- conn:
	case <-t.ctx.Done():
		conn.Close()
	}
}

// Probe opens a stream to a member, and closes it.
func (t *Transport) Probe(ctx context.Context, id string) error {
	conn, err := t.env.Dial(ctx, id, RaftStream)
	if err != nil {
		return err
	}
	return conn.Close()
}

// LastEntry returns what voters compare of this node's log, or why it should not stand for election.
func (t *Transport) LastEntry() (term, index uint64, err error) {
	if err := t.checkHealth(); err != nil {
		return 0, 0, err
	}
	snapshot := t.env.Data.Snapshots.Latest()
	_, last := t.env.Data.Logs.Bounds()
	if last <= snapshot.Index {
		return snapshot.Term, snapshot.Index, nil
	}
	var entry raft.Log
	err = t.env.Data.Logs.GetLog(last, &entry)
	return entry.Term, entry.Index, err
}

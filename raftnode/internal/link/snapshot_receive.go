package link

import (
	"context"
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/transfer"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// NoRoom is why a node stops that needs a snapshot, and has room for it only in place of its data.
type NoRoom struct {
	// Index is the snapshot's.
	Index uint64
}

func (NoRoom) Error() string {
	return "the disk has no room for the leader's snapshot beside the old data"
}

// receiveFiles takes a leader's offer.
func (t *Transport) receiveFiles(leader string, conn net.Conn) {
	<-t.raft.started
	r, err := transfer.Receive(conn, t.env.Dir.FS, t.env.Data.Snapshots.IncomingDir())
	var outcome transfer.Outcome
	if err == nil {
		outcome, err = t.takeOffer(leader, r)
	}
	if err != nil {
		t.env.Log.Warn("could not receive a snapshot", "error", err)
		transfer.Refuse(conn, err)
		return
	}
	r.Finish(outcome)
}

func (t *Transport) takeOffer(leader string, r *transfer.Receiver) (transfer.Outcome, error) {
	// After a fetch, this node may be further than the leader knows.
	own := t.env.Data.Snapshots.Latest().Index
	if term := t.raft.CurrentTerm(); r.Term >= term && r.FirstLogIndex != 0 && own >= r.FirstLogIndex {
		return transfer.Outcome{Term: term, Index: own}, nil
	}
	req := &raft.InstallSnapshotRequest{
		RPCHeader: Header(leader), SnapshotVersion: r.Meta.Version, Term: r.Term, LastLogIndex: r.Meta.Index, LastLogTerm: r.Meta.Term,
		Configuration: raft.EncodeConfiguration(r.Meta.Configuration), ConfigurationIndex: r.Meta.ConfigurationIndex,
	}
	reply, err := t.receiveSnapshot(req, func(dir string) error { return t.download(r, dir) })
	if err != nil {
		return transfer.Outcome{}, err
	}
	if !reply.Success {
		return transfer.Outcome{Term: reply.Term}, nil
	}
	return transfer.Outcome{Term: reply.Term, Index: r.Meta.Index}, nil
}

func (t *Transport) download(r *transfer.Receiver, dir string) error {
	t.incomingFiles.Store(true)
	missing, kept, err := t.gather(r)
	if err != nil {
		return err
	}
	if err := t.checkRoom(r.Meta.Index, missing, kept); err != nil {
		return err
	}
	if err := r.Download(&t.ReceivedBytes); err != nil {
		return err
	}
	return r.Link(dir)
}

// gather also returns how many bytes of this node's snapshot would stay on disk if it were dropped.
func (t *Transport) gather(r *transfer.Receiver) (missing, kept int64, err error) {
	own, err := t.env.Data.Snapshots.Read()
	if err != nil { // it has none
		return r.Gather()
	}
	defer own.Close()
	missing, linked, err := r.Gather(own.Dir)
	return missing, linked + t.env.Dir.AlsoSetAside(own.Dir), err
}

func (t *Transport) checkRoom(index uint64, missing, kept int64) error {
	space := t.env.Space
	space.Measure()
	room := transfer.Room{Free: space.Free(), MinFree: space.MinFree()}
	if t.env.MayDrop {
		stale, _ := t.env.Data.StaleBytes()
		room.Old = max(t.env.Data.Store.Stats().FileBytes+stale-kept, 0)
	}
	drop, err := room.MustDrop(missing)
	t.lacksRoom.Store(err != nil)
	if drop {
		err = NoRoom{index}
		t.env.Fail(err)
	}
	return err
}

// LacksRoom reports whether this node has refused a snapshot that does not fit, and still needs one.
func (t *Transport) LacksRoom() bool { return t.lacksRoom.Load() }

// Receiving reports whether a snapshot from another node may be taking up space.
func (t *Transport) Receiving() bool { return t.incomingFiles.Load() }

// DiscardIncoming removes what is left of a transfer, unless one is under way.
func (t *Transport) DiscardIncoming() {
	if !t.incomingFiles.Load() || !t.receiving.TryAcquire(1) {
		return
	}
	defer t.receiving.Release(1)
	t.discardIncoming()
}

func (t *Transport) discardIncoming() {
	t.lacksRoom.Store(false)
	t.incomingFiles.Store(vfs.RemoveDir(t.env.Dir.FS, t.env.Data.Snapshots.IncomingDir()) != nil)
}

// receiveArchive takes the snapshot of a leader of version 1.
func (t *Transport) receiveArchive(req *raft.InstallSnapshotRequest, archive io.Reader) (*raft.InstallSnapshotResponse, error) {
	reply, err := t.receiveSnapshot(req, func(dir string) error {
		_, err := storage.Extract(t.env.Dir.FS, dir, archive)
		return err
	})
	if err != nil {
		t.env.Log.Warn("could not receive a snapshot", "error", err)
	}
	return reply, err
}

// receiveSnapshot has fill write a snapshot into a directory, unless this node has no use for it.
func (t *Transport) receiveSnapshot(req *raft.InstallSnapshotRequest, fill func(dir string) error) (*raft.InstallSnapshotResponse, error) {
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
	if err := t.env.Data.Snapshots.Receive(req.LastLogIndex, fill, func() { answer = t.install(req) }); err != nil {
		return nil, err
	}
	reply, _ := answer.Response.(*raft.InstallSnapshotResponse)
	if answer.Error == nil && reply.Success {
		t.discardIncoming()
	}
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

package link

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/transfer"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// transferFormat is the first format whose builds know package transfer.
const transferFormat = 2

// InstallSnapshot implements raft.Transport, on a stream of its own.
func (t *Transport) InstallSnapshot(id raft.ServerID, addr raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, archive io.Reader) error {
	if !t.raft.leadsIn(req.Term) {
		return raft.ErrLeadershipLost
	}
	snapshot := archive.(*snapstore.Reader)
	if format := snapshot.Image.Version(); !t.canReceive(id, format) {
		// Wait here, for the same reason as in AppendEntries, but keep no snapshot on disk for it.
		_ = snapshot.Close() // Raft closes it again, and gets the error then
		t.awaitReceiver(id, req.Term, format)
		return errors.New("the member could not take a snapshot")
	}
	outcome, err := t.send(string(id), req.Term, snapshot, func() (transfer.Outcome, error) {
		if t.env.ReadsFormat(string(id), transferFormat) {
			return t.offer(string(id), req.Term, snapshot)
		}
		err := t.bulk.InstallSnapshot(id, addr, req, resp, struct{ io.Reader }{bufio.NewReaderSize(archive, 1<<20)})
		if err != nil || !resp.Success {
			return transfer.Outcome{Term: resp.Term}, err
		}
		return transfer.Outcome{Term: resp.Term, Index: req.LastLogIndex}, nil
	})
	// If the member goes on from an earlier index, Raft finds that out with its next append. That it
	// counts the member as having the snapshot meanwhile commits nothing: all of that is committed.
	resp.Term = outcome.Term
	resp.Success = outcome.Index > 0
	return err
}

func (t *Transport) offer(id string, term uint64, snapshot *snapstore.Reader) (transfer.Outcome, error) {
	ctx, cancel := context.WithTimeout(t.ctx, t.env.CallTimeout)
	defer cancel()
	conn, err := t.env.Dial(ctx, id, SnapshotStream)
	if err != nil {
		return transfer.Outcome{}, err
	}
	defer conn.Close()
	return t.sender(term, snapshot).Send(ForSnapshots(conn))
}

// ServeFetch sends the latest snapshot to a member that has asked for it.
func (t *Transport) ServeFetch(id string, conn net.Conn) {
	snapshot, err := t.env.Data.Snapshots.Read()
	if err != nil {
		transfer.Refuse(conn, err)
		return
	}
	defer snapshot.Close()
	term := t.raft.CurrentTerm()
	_, _ = t.send(id, term, snapshot, func() (transfer.Outcome, error) { return t.sender(term, snapshot).Send(conn) }) // it asks again
}

func (t *Transport) sender(term uint64, snapshot *snapstore.Reader) *transfer.Sender {
	offer := transfer.Offer{Term: term, Meta: snapshot.Meta, Files: snapshot.Image.Files()}
	_, offer.Leads = t.raft.Established()
	offer.FirstLogIndex, _ = t.env.Data.Logs.Bounds()
	return &transfer.Sender{FS: t.env.Dir.FS, Dir: snapshot.Dir, Offer: offer, Sent: &t.SentBytes}
}

// send runs a transfer, and has the log that follows the snapshot kept for as long.
func (t *Transport) send(id string, term uint64, snapshot *snapstore.Reader, run func() (transfer.Outcome, error)) (transfer.Outcome, error) {
	name := t.env.Name(id)
	t.setProgress(raft.ServerID(id), Progress{term: term, Needs: snapshot.Meta.Index, sending: true})
	t.env.Log.Info("sending a snapshot", "to", name, "index", snapshot.Meta.Index, "bytes", snapshot.Meta.Size)
	outcome, err := run()
	after := Progress{term: term}
	if outcome.Index > 0 {
		after.Needs = outcome.Index
		after.sent = time.Now()
	}
	t.setProgress(raft.ServerID(id), after)
	if errors.Is(err, codec.ErrCorrupt) {
		t.env.Damaged(err)
	} else if err != nil {
		t.env.Log.Warn("could not send a snapshot", "to", name, "error", err)
	}
	return outcome, err
}

func (t *Transport) canReceive(id raft.ServerID, format int) bool {
	return t.env.Reachable(string(id)) && t.env.ReadsFormat(string(id), format)
}

// awaitReceiver waits until a member is in reach, with a build that reads a format.
// No later snapshot of this node has an earlier format, so nothing else can help.
func (t *Transport) awaitReceiver(id raft.ServerID, term uint64, format int) {
	for t.ctx.Err() == nil && !t.canReceive(id, format) && t.replicating(id, term) {
		tooOld := t.env.Reachable(string(id)) && !t.env.ReadsFormat(string(id), format)
		if tooOld && !t.NeedsUpgrade(string(id)) {
			t.setProgress(id, Progress{term: term, NeedsUpgrade: true})
			t.env.Log.Warn("a member needs a snapshot that its build cannot read; upgrade it",
				"name", t.env.Name(string(id)), "format", format)
		}
		wait.Sleep(t.ctx, wait.RetryInterval, nil)
	}
}

// NeedsUpgrade reports whether this leader holds back a snapshot that a member cannot read.
func (t *Transport) NeedsUpgrade(id string) bool { return t.Progress(id).NeedsUpgrade }

package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// fullRetryInterval is how often a restore that found no space is tried again.
const fullRetryInterval = 100 * time.Millisecond

// ErrApply marks an entry that fails on sound files. It would fail on any other copy of them too.
var ErrApply = errors.New("cannot apply entry")

// Replica is the machine as Raft sees it. It tracks how far the log was really
// applied, where Raft's own figure only says how far it was queued.
type Replica struct {
	env  Env
	ctx  context.Context
	raft *Raft

	applied       atomic.Uint64
	term          atomic.Uint64 // of the last entry applied
	configuration atomic.Pointer[Configuration]
	advanced      broadcast.Signal
	installs      atomic.Uint64
	// awaitsSpace is set while a restore waits for space, and all of Raft with it.
	awaitsSpace atomic.Bool
}

// Configuration is a committed configuration.
type Configuration struct {
	Index   uint64
	Servers Servers
}

// Outcome is what applying an entry gave, and so the response of its future.
type Outcome struct {
	Replies []fsm.Reply
	Err     error
}

var _ raft.BatchingFSM = (*Replica)(nil)

func newReplica(ctx context.Context, env Env, r *Raft) *Replica {
	replica := &Replica{env: env, ctx: ctx, raft: r}
	replica.advanceToSnapshot(env.Data.Snapshots.Latest())
	return replica
}

// Applied returns the index of the last entry that the machine has.
func (r *Replica) Applied() uint64 { return r.applied.Load() }

// Advanced returns a channel that is closed when Applied next rises.
func (r *Replica) Advanced() <-chan struct{} { return r.advanced.Next() }

// Await waits until an entry is applied, and reports false if ctx ends first.
func (r *Replica) Await(ctx context.Context, index uint64) bool {
	return r.advanced.Await(ctx.Done(), func() bool { return r.Applied() >= index })
}

// Configuration returns the last one that was applied.
func (r *Replica) Configuration() Configuration { return *r.configuration.Load() }

// Installs counts the snapshots that this replica has caught up by.
func (r *Replica) Installs() uint64 { return r.installs.Load() }

// Apply implements raft.FSM.
func (r *Replica) Apply(entry *raft.Log) any { return r.ApplyBatch([]*raft.Log{entry})[0] }

// ApplyBatch implements raft.BatchingFSM. Each response is an Outcome.
func (r *Replica) ApplyBatch(entries []*raft.Log) []any {
	<-r.raft.started
	outcomes := make([]any, len(entries))
	for i, entry := range entries {
		replies, err := r.apply(entry)
		outcomes[i] = Outcome{replies, err}
		if err != nil {
			r.env.Fail(r.explain(entry, err))
			continue
		}
		r.advance(entry.Index, entry.Term)
	}
	if term, established := r.raft.Established(); established && len(r.Configuration().Servers.Voters()) > 1 {
		r.env.Data.Logs.Overlap(term, r.Applied())
	}
	return outcomes
}

func (r *Replica) explain(entry *raft.Log, err error) error {
	if r.env.Data.Store.Err() == nil {
		return fmt.Errorf("%w %d: %w", ErrApply, entry.Index, err)
	}
	return fmt.Errorf("apply entry %d: %w", entry.Index, err)
}

func (r *Replica) apply(entry *raft.Log) ([]fsm.Reply, error) {
	// A node that has failed applies nothing more, so no entry is ever skipped.
	for r.ctx.Err() == nil {
		if entry.Type == raft.LogConfiguration {
			r.configuration.Store(&Configuration{entry.Index, raft.DecodeConfiguration(entry.Data).Servers})
			return nil, nil
		}
		replies, err := r.env.Data.Machine.Apply(entry.Data)
		if !errors.Is(err, storage.ErrStalled) {
			return replies, err
		}
		r.env.Log.Warn("writes are waiting for a flush", "index", entry.Index)
	}
	return nil, context.Cause(r.ctx)
}

func (r *Replica) advance(index, term uint64) {
	r.applied.Store(index)
	r.term.Store(term)
	r.advanced.Notify()
}

func (r *Replica) advanceToSnapshot(meta raft.SnapshotMeta) {
	r.configuration.Store(&Configuration{meta.ConfigurationIndex, meta.Configuration.Servers})
	r.advance(meta.Index, meta.Term)
}

// Snapshot implements raft.FSM.
func (r *Replica) Snapshot() (raft.FSMSnapshot, error) {
	if err := context.Cause(r.ctx); err != nil {
		return nil, err
	}
	snapshot, err := r.env.Data.Machine.Snapshot()
	return fsmSnapshot{snapshot}, err
}

type fsmSnapshot struct{ *fsm.Snapshot }

func (s fsmSnapshot) Persist(sink raft.SnapshotSink) error {
	return sink.(*snapstore.Sink).Fill(s.Save)
}
func (s fsmSnapshot) Release() { s.Close() }

// Restore implements raft.FSM. It links the files of a snapshot that the leader sent.
func (r *Replica) Restore(source io.ReadCloser) error {
	if wrapper, ok := source.(raft.ReadCloserWrapper); ok {
		source = wrapper.WrappedReadCloser()
	}
	snapshot := source.(*snapstore.Reader)
	if err := r.restore(snapshot.Image); err != nil {
		r.env.Fail(err)
		return err
	}
	r.advanceToSnapshot(snapshot.Meta)
	r.installs.Add(1)
	r.env.Log.Info("caught up by a snapshot", "index", r.Applied())
	return nil
}

// restore waits for space if the disk is full: the snapshot has replaced the log by now.
func (r *Replica) restore(image *storage.Image) error {
	defer r.awaitsSpace.Store(false)
	for r.ctx.Err() == nil {
		err := r.env.Data.Machine.Restore(image)
		if !vfs.IsFull(err) || r.env.Data.Store.Err() != nil {
			return err
		}
		r.awaitsSpace.Store(true)
		r.env.Space.DropBallast()
		wait.Sleep(r.ctx, fullRetryInterval, nil)
	}
	return context.Cause(r.ctx)
}

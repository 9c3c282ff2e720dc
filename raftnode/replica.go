package raftnode

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
	"github.com/tidelogdb/tidelog/raftnode/internal/snapstore"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// replica is the machine as Raft sees it. It tracks how far the log was really
// applied, where Raft's own figure only says how far it was queued.
type replica struct {
	node    *Node
	machine *fsm.Machine
	ready   chan struct{} // closed once node.raft is set

	applied  atomic.Uint64
	term     atomic.Uint64 // of the last entry applied
	members  atomic.Pointer[membership]
	advanced broadcast.Signal
	// starved is set while a restore waits for space, and all of Raft with it.
	starved atomic.Bool
}

// membership is a committed configuration.
type membership struct {
	index   uint64
	servers []raft.Server
}

// outcome is what applying one entry gave.
type outcome struct {
	replies []fsm.Reply
	err     error
}

var _ raft.BatchingFSM = (*replica)(nil)

func (r *replica) Apply(entry *raft.Log) any { return r.ApplyBatch([]*raft.Log{entry})[0] }

func (r *replica) ApplyBatch(entries []*raft.Log) []any {
	<-r.ready
	outcomes := make([]any, len(entries))
	for i, entry := range entries {
		replies, err := r.apply(entry)
		outcomes[i] = (outcome{replies, err})
		if err != nil {
			r.node.fail(fmt.Errorf("apply entry %d: %w", entry.Index, err))
			continue
		}
		r.advance(entry.Index, entry.Term)
	}
	if term, leading := r.node.leading(); leading && len(voters(r.membership().servers)) > 1 {
		r.node.logs.Overlap(term, r.applied.Load())
	}
	return outcomes
}

func (r *replica) apply(entry *raft.Log) ([]fsm.Reply, error) {
	// A node that has failed applies nothing more, so no entry is ever skipped.
	for r.node.ctx.Err() == nil {
		if entry.Type == raft.LogConfiguration {
			r.members.Store(&membership{entry.Index, raft.DecodeConfiguration(entry.Data).Servers})
			return nil, nil
		}
		replies, err := r.machine.Apply(entry.Data)
		if !errors.Is(err, storage.ErrStalled) {
			return replies, err
		}
		r.node.log.Warn("writes are waiting for a flush", "index", entry.Index)
	}
	return nil, context.Cause(r.node.ctx)
}

func (r *replica) advance(index, term uint64) {
	r.applied.Store(index)
	r.term.Store(term)
	r.advanced.Notify()
}

func (r *replica) await(ctx context.Context, index uint64) bool {
	return r.advanced.Await(ctx.Done(), func() bool { return r.applied.Load() >= index })
}

func (r *replica) membership() membership {
	if m := r.members.Load(); m != nil {
		return *m
	}
	return membership{}
}

func (r *replica) Snapshot() (raft.FSMSnapshot, error) {
	if err := context.Cause(r.node.ctx); err != nil {
		return nil, err
	}
	snapshot, err := r.machine.Snapshot()
	return frozen{snapshot}, err
}

type frozen struct{ *fsm.Snapshot }

func (f frozen) Persist(sink raft.SnapshotSink) error { return sink.(*snapstore.Sink).Fill(f.Save) }
func (f frozen) Release()                             { f.Close() }

// Restore links the files of a snapshot that the leader sent.
func (r *replica) Restore(source io.ReadCloser) error {
	if wrapper, ok := source.(raft.ReadCloserWrapper); ok {
		source = wrapper.WrappedReadCloser()
	}
	defer r.starved.Store(false)
	snapshot := source.(*snapstore.Reader)
	err := context.Cause(r.node.ctx)
	for err == nil {
		// The snapshot has replaced the log by now, so a full disk must be sat out.
		if err = r.machine.Restore(snapshot.Image); !vfs.IsFull(err) || r.node.store.Err() != nil {
			break
		}
		r.starved.Store(true)
		r.node.disk.full()
		pause(r.node.ctx, diskInterval, nil)
		err = context.Cause(r.node.ctx)
	}
	if err != nil {
		r.node.fail(err)
		return err
	}
	r.reach(snapshot.Meta)
	r.node.metrics.installs.Add(1)
	r.node.log.Info("caught up by a snapshot", "index", r.applied.Load())
	return nil
}

// reach records that the machine has the state of a snapshot.
func (r *replica) reach(meta raft.SnapshotMeta) {
	r.members.Store(&membership{meta.ConfigurationIndex, meta.Configuration.Servers})
	r.advance(meta.Index, meta.Term)
}

package raftnode

import (
	"context"
	"time"

	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage"
)

// retirement ends a node whose Raft log is sound, and whose store or snapshot is not. A leader
// first applies the writes in flight and hands over, or the other nodes' clients would be left
// in doubt about them. All that it acknowledges meanwhile is true, since that is about the log.
type retirement struct{ causes chan error }

// begin does not wait. Of several causes, the first counts.
func (r *retirement) begin(cause error) {
	select {
	case r.causes <- cause:
	default:
	}
}

// run returns why the node must end, when it is time to.
func (r *retirement) run(ctx context.Context, store *storage.Store, changer *membership.Changer, timeout time.Duration) (cause error) {
	select {
	case cause = <-r.causes:
	case <-store.Failed():
		cause = store.Err()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	_ = wait.Within(ctx, func() error { return changer.StepDown(ctx) }) // or else the others hold an election
	return cause
}

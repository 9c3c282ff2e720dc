package membership

import (
	"context"
	"slices"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
)

// Handover passes the leadership to another voter. Raft's own transfer reports any
// loss of the leadership as success, and can leave a node refusing writes for good
// (hashicorp/raft#696).
type Handover struct {
	Members *Members
	Poller  *Poller
	Link    link.Link
	// SuspendWrites waits for the entries in flight, and lets no more be proposed until resume.
	SuspendWrites func() (resume func())

	ElectionTimeout, CallTimeout time.Duration
}

// To stops writes, lets a voter catch up and has it stand for election. For the id
// "" it picks the voter that is best placed.
func (h *Handover) To(ctx context.Context, id string) error {
	if id == "" {
		id = h.successor(ctx)
	}
	raft := h.Link.Raft
	transport := h.Link.Transport
	name := h.Members.Name(id)
	switch {
	case id == "":
		return fsm.Refuse(fsm.Generic, "no other voter is in reach")
	case id == h.Members.ID():
		return nil
	case !slices.Contains(raft.Voters(), id):
		return fsm.Refuse(fsm.Generic, "%s is not a voter", name)
	}
	// Most of the catching up happens while writes go on.
	h.Poller.poll(ctx, id)
	if !h.Members.Reachable(id) || !transport.AwaitMatch(ctx, id, raft.CommitIndex()) {
		return fsm.Refuse(h.failureCode(), "%s is out of reach or too far behind", name)
	}
	resume := h.SuspendWrites()
	defer resume()
	ctx, cancel := context.WithTimeout(ctx, 2*h.CallTimeout)
	defer cancel()
	if !transport.AwaitMatch(ctx, id, raft.LastIndex()) {
		return fsm.Refuse(h.failureCode(), "%s did not catch up", name)
	}
	if err := transport.SendTimeoutNow(id); err != nil {
		return fsm.Refuse(h.failureCode(), "%s did not take over: %v", name, err)
	}
	if !raft.AwaitLeader(ctx, func(leader string) bool { return leader == id }) {
		return fsm.Refuse(h.failureCode(), "%s did not win the election", name)
	}
	return nil
}

// failureCode leaves the request to the next leader, if an election came between.
func (h *Handover) failureCode() fsm.Code {
	if h.Link.Raft.IsLeader() {
		return fsm.Generic
	}
	return fsm.TryAgain
}

// successor returns the other voter in reach whose log is furthest along, or "".
func (h *Handover) successor(ctx context.Context) (best string) {
	progress := h.Link.Transport.Progress
	for _, id := range h.Poller.responsive(ctx, h.Link.Raft.Voters(), h.ElectionTimeout) {
		if id != h.Members.ID() && (best == "" || progress(id).Match > progress(best).Match) {
			best = id
		}
	}
	return best
}

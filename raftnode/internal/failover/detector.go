// Package failover replaces a leader whose process has died, without waiting for the
// election timeout.
//
// A dead process's connections close at once, and its address refuses new ones. Each
// voter that sees both tells the others. When a majority has, the one of them with the
// best log stands for election. This only decides when an ordinary election starts, so
// it has no bearing on safety.
package failover

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/tidelogdb/tidelog/raftnode/internal/broadcast"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// stragglerWait is how long a majority waits for the other voters' reports. Without them,
// two voters could each be the best of a different majority, and split the vote.
const stragglerWait = 20 * time.Millisecond

// Raft is what a Detector looks at of this node's part in Raft.
type Raft interface {
	Leader() string
	CurrentTerm() uint64
	Voters() []string
}

// Env is all that a Detector needs.
type Env struct {
	Self string
	Raft Raft
	// LastEntry describes the end of this node's log. It fails if this node could not lead.
	LastEntry func() (term, index uint64, err error)
	// StreamsClosed rings when the leader has no stream to this node left.
	StreamsClosed broadcast.Bell
	// Probe connects to a member, and hangs up.
	Probe func(ctx context.Context, id string) error
	Call  func(ctx context.Context, id string, request []byte) ([]byte, error)
	// Campaign has this node stand for election at once, if it is still in a term.
	Campaign func(term uint64)

	ElectionTimeout time.Duration
	Log             *slog.Logger
}

// report is one voter's word that the leader of a term refuses connections.
type report struct {
	voter               string
	term                uint64
	lastTerm, lastIndex uint64
	received            time.Time
}

func compareLogs(a, b report) int {
	return cmp.Or(cmp.Compare(a.lastTerm, b.lastTerm), cmp.Compare(a.lastIndex, b.lastIndex), cmp.Compare(a.voter, b.voter))
}

// Detector is one voter's part.
type Detector struct {
	env      Env
	reported broadcast.Bell

	mu      sync.Mutex
	reports map[string]report // the latest of each voter

	// These belong to Run.
	campaigned uint64 // in this term
	calls      sync.WaitGroup
}

// New returns a detector. Run must be called.
func New(env Env) *Detector {
	return &Detector{env: env, reported: broadcast.NewBell(), reports: map[string]report{}}
}

// Run watches until ctx ends.
func (d *Detector) Run(ctx context.Context) {
	defer d.calls.Wait()
	var stragglers <-chan time.Time
	for ctx.Err() == nil {
		select {
		case <-d.env.StreamsClosed:
			d.checkLeader(ctx)
		case <-d.reported:
			if wait := d.campaignIfBest(); wait > 0 {
				stragglers = time.After(wait)
			}
		case <-stragglers:
			d.reported.Ring()
		case <-ctx.Done():
		}
	}
}

// isRefusal includes hanging up, which is how a proxy in front of a dead process refuses.
func isRefusal(err error) bool {
	return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, io.EOF)
}

func (d *Detector) checkLeader(ctx context.Context) {
	raft := d.env.Raft
	term := raft.CurrentTerm()
	leader := raft.Leader()
	if leader == "" || leader == d.env.Self || !slices.Contains(raft.Voters(), d.env.Self) {
		return
	}
	probeCtx, cancel := context.WithTimeout(ctx, d.env.ElectionTimeout)
	defer cancel()
	if !isRefusal(d.env.Probe(probeCtx, leader)) || raft.CurrentTerm() != term {
		return
	}
	lastTerm, lastIndex, err := d.env.LastEntry()
	if err != nil {
		return
	}
	d.record(report{voter: d.env.Self, term: term, lastTerm: lastTerm, lastIndex: lastIndex})
	request := codec.AppendUints([]byte{byte(rpc.LeaderLost)}, term, lastTerm, lastIndex)
	for _, id := range raft.Voters() {
		if id != d.env.Self && id != leader {
			d.calls.Go(func() { d.tell(ctx, id, request) })
		}
	}
}

func (d *Detector) tell(ctx context.Context, id string, request []byte) {
	ctx, cancel := context.WithTimeout(ctx, d.env.ElectionTimeout)
	defer cancel()
	_, _ = d.env.Call(ctx, id, request) // if it is lost, the election timeout does the work
}

// Answer takes another voter's report.
func (d *Detector) Answer(voter string, request []byte) ([]byte, error) {
	in := codec.NewDecoder(request)
	r := report{voter: voter, term: in.Uint(), lastTerm: in.Uint(), lastIndex: in.Uint()}
	if err := in.Finish(); err != nil {
		return nil, err
	}
	d.record(r)
	return rpc.NewAnswer(), nil
}

func (d *Detector) record(r report) {
	r.received = time.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.reports[r.voter] = r
	d.reported.Ring()
}

// freshReports also forgets all others.
func (d *Detector) freshReports(term uint64, voters []string) []report {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.reports, func(id string, r report) bool {
		return r.term != term || time.Since(r.received) > d.env.ElectionTimeout || !slices.Contains(voters, id)
	})
	return slices.Collect(maps.Values(d.reports))
}

// campaignIfBest returns how long to wait for more reports, if that is all that holds it back.
func (d *Detector) campaignIfBest() (wait time.Duration) {
	term := d.env.Raft.CurrentTerm()
	voters := d.env.Raft.Voters()
	reports := d.freshReports(term, voters)
	if d.campaigned >= term || len(reports) <= len(voters)/2 || slices.MaxFunc(reports, compareLogs).voter != d.env.Self {
		return 0
	}
	newest := slices.MaxFunc(reports, func(a, b report) int { return a.received.Compare(b.received) })
	if wait := stragglerWait - time.Since(newest.received); wait > 0 && len(reports) < len(voters)-1 {
		return wait
	}
	d.campaigned = term
	d.env.Log.Info("the leader refuses connections from a majority; standing for election", "term", term)
	d.env.Campaign(term)
	return 0
}

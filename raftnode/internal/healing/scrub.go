package healing

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage/codec"
)

const (
	// firstPause lets a node that is starting have the disk to itself.
	firstPause = 2 * time.Second
	// After a pass, a scrubber rests for restFactor times as long as it has read, up to maxRest.
	restFactor = 20
	maxRest    = 24 * time.Hour
	// Damage that stays is read again after at least minRecheck, since its file may have gone.
	minRecheck = 5 * time.Minute
	// minSleep keeps small reads from costing a timer each.
	minSleep = 20 * time.Millisecond
)

// Scrubber reads all of a running node's files, slowly and over and over.
type Scrubber struct {
	Data      *datadir.Data
	Raft      *link.Raft
	Members   *membership.Members
	Mender    *Mender
	Suspicion *Suspicion
	// PollAll brings Members up to date.
	PollAll func(context.Context)
	// Retire stops the node, for a Healer. It is nil if none would come.
	Retire func(error)

	BytesPerSecond int64
	MinRest        time.Duration
	Log            *slog.Logger

	// Bytes counts what it has read.
	Bytes    atomic.Int64
	finished atomic.Int64
	damage   atomic.Pointer[string]
}

// Finished returns when the last pass ended, in milliseconds since the Unix epoch, or 0.
func (s *Scrubber) Finished() int64 { return s.finished.Load() }

// Damage describes what the last pass has found and left, if anything.
func (s *Scrubber) Damage() string {
	if damage := s.damage.Load(); damage != nil {
		return *damage
	}
	return ""
}

// Run scrubs until ctx ends.
func (s *Scrubber) Run(ctx context.Context) {
	rest := min(firstPause, s.MinRest)
	for s.awaitTurn(ctx, rest) {
		before := s.Bytes.Load()
		pace := s.newPace(ctx)
		_, unmended := s.Mender.Check(ctx, pace)
		damage := s.Data.Store.Scrub(pace)
		if ctx.Err() != nil {
			return
		}
		s.Suspicion.clear()
		s.record(errors.Join(unmended, damage))
		rest = max(s.MinRest, min(restFactor*s.timeFor(s.Bytes.Load()-before), maxRest))
		if errors.Is(damage, codec.ErrCorrupt) {
			s.retireWhenSpared(ctx, damage, max(rest, minRecheck))
			rest = 0
		}
	}
}

// awaitTurn waits for a suspicion, or with a scrub in the background for the end of its rest.
func (s *Scrubber) awaitTurn(ctx context.Context, rest time.Duration) bool {
	if s.BytesPerSecond == 0 && s.Damage() == "" {
		return s.Suspicion.raised.Wait(ctx.Done())
	}
	return wait.Sleep(ctx, rest, s.Suspicion.raised)
}

func (s *Scrubber) timeFor(bytes int64) time.Duration {
	if s.BytesPerSecond == 0 {
		return 0
	}
	return time.Duration(min(float64(bytes)/float64(s.BytesPerSecond), maxRest.Seconds()) * float64(time.Second))
}

func (s *Scrubber) newPace(ctx context.Context) func(bytes int64) error {
	var owed time.Duration
	return func(bytes int64) error {
		s.Bytes.Add(bytes)
		owed += s.timeFor(bytes)
		if owed >= minSleep && !s.Suspicion.open.Load() {
			wait.Sleep(ctx, owed, nil)
			owed = 0
		}
		return context.Cause(ctx)
	}
}

func (s *Scrubber) record(problem error) {
	s.finished.Store(s.Mender.Now().UnixMilli())
	if problem == nil {
		s.damage.Store(nil)
		return
	}
	if problem.Error() != s.Damage() {
		s.Log.Error("the scrub has found a file that it cannot read", "damage", problem)
	}
	s.damage.Store(new(problem.Error()))
}

// retireWhenSpared stops the node once it can heal, and the cluster can do without it. Until then
// the node is of more use serving all that is sound: a read that meets the damage still stops it.
func (s *Scrubber) retireWhenSpared(ctx context.Context, damage error, patience time.Duration) {
	warned := false
	deadline := time.Now().Add(patience)
	for ctx.Err() == nil {
		obstacle := s.findObstacle(ctx)
		if obstacle == nil {
			s.Retire(damage)
			<-ctx.Done()
			return
		}
		if !warned {
			warned = true
			s.Log.Error("this node keeps serving, with damage that it cannot heal now. With other sound members, stop it and run "+
				"'tidelog rebuild'; without, restore a backup", "reason", obstacle)
		}
		if !wait.Sleep(ctx, wait.IdleInterval, nil) || time.Now().After(deadline) {
			return
		}
	}
}

func (s *Scrubber) findObstacle(ctx context.Context) error {
	if s.Retire == nil {
		return errors.New("healing is off")
	}
	if err := s.Mender.Policy.Check(s.Members.Identity()); err != nil {
		return err
	}
	s.PollAll(ctx)
	self := s.Members.ID()
	servers := s.Raft.Servers()
	voters := servers.Voters()
	// A member that is behind this node's log can neither give it a snapshot nor stand in for it.
	needed := s.Data.Snapshots.Latest().Index
	if first, _ := s.Data.Logs.Bounds(); first != 0 {
		needed = first - 1
	}
	otherVoters := 0
	sources := 0
	for _, id := range servers.IDs() {
		peer, _ := s.Members.Peer(id)
		if id == self || !s.Members.Serving(id) || peer.Report.DiskStuck || peer.Report.Applied < max(needed, 1) {
			continue
		}
		if slices.Contains(voters, id) {
			otherVoters++
		}
		if peer.Report.Damage == "" {
			sources++
		}
	}
	if sources == 0 {
		return errors.New("no other member has a sound copy")
	}
	// With fewer than three voters, there is no better time to wait for.
	if len(voters) >= 3 && slices.Contains(voters, self) && otherVoters <= len(voters)/2 {
		return errors.New("the other voters would be no quorum without it")
	}
	return nil
}

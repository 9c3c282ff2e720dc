package commit

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// Router takes a group to the leader, whether that is this node or another.
type Router struct {
	Self string
	Raft interface {
		Leader() string
		Established() (term uint64, ok bool)
	}
	// Propose is Env.Commit on the leader.
	Propose func(context.Context, [][]byte) (Result, *fsm.Error)
	// CallLeader makes a call that ends if that member stops leading.
	CallLeader func(ctx context.Context, leader string, request []byte) ([]byte, error)
	// NoLeader says why no leader is known, and Name what a member is called.
	NoLeader func() *fsm.Error
	Name     func(id string) string
}

// Commit is an Env.Commit.
func (r *Router) Commit(ctx context.Context, commands [][]byte, forwarded bool) (Result, *fsm.Error) {
	_, established := r.Raft.Established()
	switch leader := r.Raft.Leader(); {
	case established:
		return r.Propose(ctx, commands)
	case leader == r.Self:
		// Its stamps must wait until it knows how far the replicated clock has come.
		return Result{}, fsm.Refuse(fsm.TryAgain, "the new leader has not yet committed an entry")
	case leader == "" || forwarded:
		return Result{}, r.NoLeader()
	default:
		return r.forward(ctx, leader, commands)
	}
}

// forward has the leader commit a group. The answer is the index, and the replies
// behind their count.
func (r *Router) forward(ctx context.Context, leader string, commands [][]byte) (Result, *fsm.Error) {
	answer, err := r.CallLeader(ctx, leader, ForwardRequest(commands))
	refusal, refused := errors.AsType[*fsm.Error](err)
	switch {
	case refused && (refusal.Code == fsm.TryAgain || refusal.Code == fsm.Unknown):
		return Result{}, refusal
	case errors.Is(err, rpc.ErrNotSent):
		return Result{}, fsm.Refuse(fsm.TryAgain, "cannot reach the leader, %s: %v", r.Name(leader), err)
	case err != nil:
		return Result{}, UnknownOutcome(err)
	}
	d := codec.NewDecoder(answer)
	result := Result{Index: d.Uint(), Replies: decodeList[fsm.Reply](d)}
	if d.Finish() != nil || len(result.Replies) != len(commands) {
		return Result{}, UnknownOutcome(fmt.Errorf("the leader gave %d replies to %d commands", len(result.Replies), len(commands)))
	}
	return result, nil
}

// ForwardRequest returns the call that asks a leader to commit some commands.
func ForwardRequest(commands [][]byte) []byte { return appendList([]byte{byte(rpc.Forward)}, commands) }

// AnswerForward commits what a follower forwarded, in a group with the leader's own writes.
func (c *Committer) AnswerForward(ctx context.Context, request []byte) ([]byte, error) {
	d := codec.NewDecoder(request)
	p := &Proposal{Commands: decodeList[[]byte](d), forwarded: true}
	// What cannot be applied would stop every replica, and again at each start.
	if err := errors.Join(d.Finish(), fsm.CheckCommands(p.Commands)); err != nil {
		return nil, err
	}
	c.NewLane().Submit(p)
	select {
	case <-p.done:
	case <-ctx.Done():
		return nil, UnknownOutcome(errors.New(errStopping.Message))
	}
	if p.refusal != nil {
		return nil, p.refusal
	}
	return appendList(codec.AppendUints(rpc.NewAnswer(), p.result.Index), p.result.Replies), nil
}

// UnknownOutcome returns the refusal of a write that may yet take effect.
func UnknownOutcome(cause error) *fsm.Error {
	if errors.Is(cause, context.DeadlineExceeded) {
		cause = errors.New("no quorum confirmed it in time")
	}
	return fsm.Refuse(fsm.Unknown, "the write may or may not take effect: %v", cause)
}

func appendList[T ~[]byte](prefix []byte, items []T) []byte {
	size := len(prefix) + 10
	for _, item := range items {
		size += len(item) + 4
	}
	buf := append(make([]byte, 0, size), prefix...)
	buf = codec.AppendUints(buf, uint64(len(items)))
	for _, item := range items {
		buf = codec.AppendBytes(buf, []byte(item))
	}
	return buf
}

func decodeList[T ~[]byte](d *codec.Decoder) []T {
	items := make([]T, d.Count())
	for i := range items {
		items[i] = d.Bytes()
	}
	return items
}

package raftnode

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// forward has the leader commit a group, and returns as propose does. The request
// is the commands, and the answer the index and the replies, each behind a count.
func (n *Node) forward(ctx context.Context, leader string, commands [][]byte) (uint64, []fsm.Reply, *fsm.Error) {
	ctx, cancel := n.whileLeads(ctx, leader)
	defer cancel()
	answer, err := n.callMember(ctx, leader, appendList([]byte{byte(callForward)}, commands))
	if refusal, ok := errors.AsType[*fsm.Error](err); ok && (refusal.Code == fsm.TryAgain || refusal.Code == fsm.Unknown) {
		return 0, nil, refusal
	}
	if errors.Is(err, ErrNotSent) {
		return 0, nil, fsm.Refuse(fsm.TryAgain, "cannot reach the leader, %s: %v", n.roster.name(leader), err)
	}
	if err != nil {
		return 0, nil, unknown(err)
	}
	d := codec.NewDecoder(answer)
	index := d.Uint()
	replies := decodeList[fsm.Reply](d)
	if err := d.Finish(); err != nil || len(replies) != len(commands) {
		return 0, nil, unknown(fmt.Errorf("the leader gave %d replies to %d commands", len(replies), len(commands)))
	}
	return index, replies, nil
}

// answer commits what a follower forwarded, in a group with the leader's own writes.
func (c *committer) answer(ctx context.Context, request, out []byte) ([]byte, error) {
	d := codec.NewDecoder(request)
	p := &Proposal{Commands: decodeList[[]byte](d), forwarded: true}
	// What cannot be applied would stop every replica, and again at each start.
	if err := errors.Join(d.Finish(), fsm.CheckCommands(p.Commands)); err != nil {
		return nil, err
	}
	c.node.NewLane().Submit(p)
	select {
	case <-p.done:
	case <-ctx.Done():
		return nil, unknown(errStopped)
	}
	if p.refusal != nil {
		return nil, p.refusal
	}
	return appendList(codec.AppendUints(out, p.index), p.replies), nil
}

func appendList[T ~[]byte](buf []byte, items []T) []byte {
	size := len(buf) + 10
	for _, item := range items {
		size += len(item) + 4
	}
	buf = codec.AppendUints(append(make([]byte, 0, size), buf...), uint64(len(items)))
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

package raftnode

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// callKind is the first byte of a request to another node. The first byte of the
// answer says whether an error follows instead. Frequent calls have binary bodies,
// and the others JSON, to which later versions can add fields.
type callKind byte

const (
	callPoll      callKind = iota + 1 // card; answers a report
	callTerm                          // answers the term
	callReadIndex                     // see readAsFollower
	callForward                       // see forward
	callOrder                         // order; answers as obey does
	callDigest                        // digestRequest; answers a Replica
)

// callTimeout bounds a call that the other node answers from memory.
func (n *Node) callTimeout() time.Duration { return max(time.Second, 2*n.config.ElectionTimeout) }

// call sends a request, which starts with its kind. A refusal is an *fsm.Error.
func (n *Node) call(ctx context.Context, to card, request []byte) ([]byte, error) {
	if to.PeerAddr == "" {
		return nil, fmt.Errorf("no address is known for %s: %w", to.ID, ErrNotSent)
	}
	answer, err := n.config.Network.Call(ctx, to.PeerAddr, n.roster.hello(to), request)
	if err != nil {
		return nil, err
	}
	d := codec.NewDecoder(answer)
	if failed := d.Bool(); failed {
		refusal := &fsm.Error{Code: fsm.Code(d.Bytes()), Message: string(d.Bytes())}
		if d.Finish() == nil {
			return nil, refusal
		}
	}
	return d.Take(uint64(d.Len())), d.Err()
}

func (n *Node) callMember(ctx context.Context, id string, request []byte) ([]byte, error) {
	to, _ := n.roster.card(id)
	return n.call(ctx, to, request)
}

func callJSON[Answer, Request any](ctx context.Context, n *Node, to card, kind callKind, request Request) (answer Answer, err error) {
	body, err := json.Marshal(request)
	if err == nil {
		body, err = n.call(ctx, to, append([]byte{byte(kind)}, body...))
	}
	if err == nil {
		err = json.Unmarshal(body, &answer)
	}
	return answer, err
}

func answerJSON[Request, Answer any](out, body []byte, serve func(Request) (Answer, error)) ([]byte, error) {
	var request Request
	if err := json.Unmarshal(body, &request); err != nil {
		return nil, err
	}
	answer, err := serve(request)
	if err == nil {
		body, err = json.Marshal(answer)
	}
	return append(out, body...), err
}

// handler is the node's Handler.
type handler struct{ *Node }

func (h handler) Admit(hello Hello) error {
	r := h.roster
	cluster := r.clusterID()
	switch {
	case hello.MinFormat > codec.Version || hello.MaxFormat < codec.Version:
		return fmt.Errorf("%s uses format version %d, and %s knows only %d to %d",
			r.self.Name, codec.Version, hello.FromName, hello.MinFormat, hello.MaxFormat)
	case hello.Cluster == "" && hello.Stream == "":
		return nil // see Answer
	case cluster == "":
		r.calledBy(hello)
		return fmt.Errorf("%s is not yet in any cluster", r.self.Name)
	case hello.Cluster != cluster:
		return fmt.Errorf("%s belongs to another cluster (%s, not %s)", r.self.Name, cluster, hello.Cluster)
	case hello.To != r.id:
		return fmt.Errorf("another node, %s with id %s, is at that address now", r.self.Name, r.id)
	}
	return nil
}

func (h handler) Stream(hello Hello, conn net.Conn) { h.link.accept(hello, conn) }

func (h handler) Answer(ctx context.Context, hello Hello, request []byte) []byte {
	answer, err := h.answer(ctx, hello, request, codec.AppendBool(make([]byte, 0, 64), false))
	if err == nil {
		return answer
	}
	refusal, ok := errors.AsType[*fsm.Error](err)
	if !ok {
		refusal = fsm.Refuse(fsm.Generic, "%v", err)
	}
	return codec.AppendBytes(codec.AppendBytes(codec.AppendBool(nil, true), string(refusal.Code)), refusal.Message)
}

func (h handler) answer(ctx context.Context, hello Hello, request, out []byte) ([]byte, error) {
	if len(request) == 0 {
		return nil, errors.New("empty call")
	}
	kind := callKind(request[0])
	body := request[1:]
	switch {
	case h.ctx.Err() != nil:
		return nil, fsm.Refuse(fsm.TryAgain, "%s is stopping", h.roster.self.Name)
	case kind == callPoll:
		return answerJSON(out, body, func(from card) (report, error) {
			if hello.Cluster != "" {
				h.roster.learn(from)
			}
			return h.report(), nil
		})
	case hello.Cluster == "":
		return nil, errors.New("a node without a cluster may only ask who is here")
	case kind == callTerm:
		return codec.AppendUints(out, h.raft.CurrentTerm()), nil
	case kind == callReadIndex:
		return h.reads.answer(hello.From, body, out)
	case kind == callForward:
		return h.commits.answer(ctx, body, out)
	case kind == callOrder:
		return answerJSON(out, body, func(o order) (uint64, error) { return h.obey(ctx, o) })
	case kind == callDigest:
		return answerJSON(out, body, func(r digestRequest) (Replica, error) { return h.digest(ctx, r), nil })
	}
	return nil, fmt.Errorf("unknown call %d", kind)
}

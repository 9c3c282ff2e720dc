// Package rpc encodes the calls that nodes make beside Raft's own messages.
//
// A request starts with its Kind, and an answer with a bool that says whether a
// refusal follows instead. Frequent calls have binary bodies, and the others JSON,
// to which later versions can add fields.
package rpc

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// Kind says what a request asks for. The values are part of the peer protocol.
type Kind byte

// The kinds of call.
const (
	Poll        Kind = iota + 1 // see membership.Poller
	Term                        // see reads.Reader
	ReadIndex                   // see reads.Reader
	Forward                     // see commit.Router
	Change                      // see membership.Changer
	Digest                      // see raftnode.Node.Verify
	AwaitCommit                 // see reads.Learner
	LeaderLost                  // see failover.Detector
)

// ErrNotSent marks the failure of a call whose request surely did not arrive.
var ErrNotSent = errors.New("not sent")

// Caller sends a request to a node, and returns the body of the answer. A refusal
// is an *fsm.Error. Without an id in to, any node at that address may answer.
type Caller func(ctx context.Context, to datadir.MemberInfo, request []byte) ([]byte, error)

// NewAnswer returns the start of an answer, to append its body to.
func NewAnswer() []byte { return codec.AppendBool(make([]byte, 0, 64), false) }

// EncodeRefusal returns the answer for an error.
func EncodeRefusal(err error) []byte {
	refusal, ok := errors.AsType[*fsm.Error](err)
	if !ok {
		refusal = fsm.Refuse(fsm.Generic, "%v", err)
	}
	answer := codec.AppendBool(nil, true)
	answer = codec.AppendBytes(answer, string(refusal.Code))
	return codec.AppendBytes(answer, refusal.Message)
}

// DecodeAnswer returns an answer's body, or its refusal.
func DecodeAnswer(answer []byte) ([]byte, error) {
	d := codec.NewDecoder(answer)
	if refused := d.Bool(); refused {
		refusal := &fsm.Error{Code: fsm.Code(d.Bytes()), Message: string(d.Bytes())}
		if err := d.Finish(); err != nil {
			return nil, err
		}
		return nil, refusal
	}
	return d.Take(uint64(d.Len())), d.Err()
}

// CallJSON makes a call whose request and answer are JSON.
func CallJSON[Answer, Request any](ctx context.Context, call Caller, to datadir.MemberInfo, kind Kind, request Request) (answer Answer, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return answer, err
	}
	body, err = call(ctx, to, append([]byte{byte(kind)}, body...))
	if err != nil {
		return answer, err
	}
	err = json.Unmarshal(body, &answer)
	return answer, err
}

// AnswerJSON answers a call that CallJSON made.
func AnswerJSON[Request, Answer any](body []byte, serve func(Request) (Answer, error)) ([]byte, error) {
	var request Request
	if err := json.Unmarshal(body, &request); err != nil {
		return nil, err
	}
	answer, err := serve(request)
	if err != nil {
		return nil, err
	}
	body, err = json.Marshal(answer)
	return append(NewAnswer(), body...), err
}

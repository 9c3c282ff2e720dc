package raftnode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode/internal/commit"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/healing"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
	"github.com/tidelogdb/tidelog/raftnode/internal/wait"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// Replica is what verifying one member found.
type Replica struct {
	Name string `json:"name"`
	// Digest sums up the logical contents, and is the same on all sound replicas.
	Digest string       `json:"digest"`
	T      storage.TxID `json:"t"`
	// Files and Bytes were read against their checksums.
	Files   int    `json:"files"`
	Bytes   int64  `json:"bytes"`
	Problem string `json:"problem"`
}

type digestRequest struct {
	Pin   uint64 `json:"pin"`
	Index uint64 `json:"index"`
}

// Verify has every member check its files and sum up its contents, as of the one
// Raft index that it returns. A member stops if the damage is in its store. It
// replaces a file that only its next start would need.
func (n *Node) Verify(ctx context.Context) (uint64, []Replica, *fsm.Error) {
	return n.verifier.verifyAll(ctx)
}

// verifier checks this node's files, and has the other members check theirs.
type verifier struct {
	data    *datadir.Data
	link    link.Link
	members *membership.Members
	call    rpc.Caller
	mender  *healing.Mender
	// submit queues a write.
	submit func(*fsm.Command) *commit.Proposal

	requestTimeout time.Duration
}

func (v *verifier) verifyAll(ctx context.Context) (uint64, []Replica, *fsm.Error) {
	pin := rand.Uint64()
	pinned, refusal := v.submit(&fsm.Command{Op: fsm.OpPin, N: pin}).Wait()
	if refusal != nil {
		return 0, nil, fsm.Refuse(fsm.TryAgain, "%s", refusal.Message)
	}
	request := digestRequest{Pin: pin, Index: pinned.Index}
	ids := v.link.Raft.Servers().IDs()
	replicas := make([]Replica, len(ids))
	var members sync.WaitGroup
	for i, id := range ids {
		members.Go(func() { replicas[i] = v.verifyMember(ctx, id, request) })
	}
	members.Wait()
	slices.SortFunc(replicas, func(a, b Replica) int { return cmp.Compare(a.Name, b.Name) })
	return request.Index, replicas, nil
}

// verifyMember waits for as long as the member answers polls, since the time that it
// needs grows with its data.
func (v *verifier) verifyMember(ctx context.Context, id string, request digestRequest) Replica {
	if id == v.members.ID() {
		return v.verifySelf(ctx, request)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for wait.Sleep(ctx, v.requestTimeout, nil) {
			if peer, _ := v.members.Peer(id); peer.Err != nil {
				cancel(peer.Err)
			}
		}
	}()
	to, _ := v.members.Info(id)
	replica, err := rpc.CallJSON[Replica](ctx, v.call, to, rpc.Digest, request)
	if err != nil {
		return Replica{Name: v.members.Name(id), Problem: err.Error()}
	}
	return replica
}

// answer answers another node's verifyMember.
func (v *verifier) answer(ctx context.Context, request []byte) ([]byte, error) {
	return rpc.AnswerJSON(request, func(r digestRequest) (Replica, error) { return v.verifySelf(ctx, r), nil })
}

func (v *verifier) verifySelf(ctx context.Context, request digestRequest) Replica {
	name := v.members.Self().Name
	catchUp, cancel := context.WithTimeout(ctx, 6*v.requestTimeout)
	defer cancel()
	if !v.link.Replica.Await(catchUp, request.Index) {
		return Replica{Name: name, Problem: "it did not catch up with the leader in time"}
	}
	digest, err := v.data.Machine.Digest(ctx, request.Pin)
	if err == nil {
		err = v.verifyNodeFiles(ctx)
	}
	if err != nil {
		return Replica{Name: name, Problem: err.Error()}
	}
	return Replica{Name: name, Digest: digest.Sum, T: digest.T, Files: digest.Files, Bytes: digest.Bytes}
}

// verifyNodeFiles checks what the node has beside the store. It returns damage also after mending
// it: the disk that caused it is there yet.
func (v *verifier) verifyNodeFiles(ctx context.Context) error {
	mended, unmended := v.mender.Check(ctx, func(int64) error { return ctx.Err() })
	if errors.Is(unmended, codec.ErrCorrupt) {
		_ = v.data.Logs.Verify() // which stops the node, if that is where the damage is
	}
	if mended != nil {
		mended = fmt.Errorf("%w; the member has written it anew", mended)
	}
	return errors.Join(mended, unmended)
}

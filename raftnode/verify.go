package raftnode

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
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
// Raft index that it returns. A member stops if the damage is in a file that it is
// running on. It goes on if only its next start would need the file.
func (n *Node) Verify(ctx context.Context) (uint64, []Replica, *fsm.Error) {
	request := digestRequest{Pin: rand.Uint64()}
	p := n.submit(&fsm.Command{Op: fsm.OpPin, N: request.Pin})
	if _, refusal := p.Wait(); refusal != nil {
		return 0, nil, fsm.Refuse(fsm.TryAgain, "%s", refusal.Message)
	}
	request.Index = p.index
	servers := n.servers()
	replicas := make([]Replica, len(servers))
	var members sync.WaitGroup
	for i, s := range servers {
		members.Go(func() { replicas[i] = n.digestOf(ctx, string(s.ID), request) })
	}
	members.Wait()
	slices.SortFunc(replicas, func(a, b Replica) int { return cmp.Compare(a.Name, b.Name) })
	return request.Index, replicas, nil
}

// digestOf waits for as long as the member answers polls, since the time that it
// needs grows with its data.
func (n *Node) digestOf(ctx context.Context, id string, request digestRequest) Replica {
	if id == n.roster.id {
		return n.digest(ctx, request)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for pause(ctx, n.config.RequestTimeout, nil) {
			if p, _ := n.roster.peer(id); p.err != nil {
				cancel(p.err)
			}
		}
	}()
	to, _ := n.roster.card(id)
	replica, err := callJSON[Replica](ctx, n, to, callDigest, request)
	if err != nil {
		replica = Replica{Name: n.roster.name(id), Problem: err.Error()}
	}
	return replica
}

func (n *Node) digest(ctx context.Context, request digestRequest) Replica {
	replica := Replica{Name: n.roster.self.Name}
	catchUp, cancel := context.WithTimeout(ctx, 6*n.config.RequestTimeout)
	defer cancel()
	if !n.replica.await(catchUp, request.Index) {
		replica.Problem = "it did not catch up with the leader in time"
		return replica
	}
	d, err := n.Machine().Digest(ctx, request.Pin)
	if err == nil {
		err = n.verifyOwnFiles()
	}
	if err != nil {
		replica.Problem = err.Error()
		return replica
	}
	replica.Digest, replica.T, replica.Files, replica.Bytes = d.Sum, d.T, d.Files, d.Bytes
	return replica
}

// verifyOwnFiles checks what the next start would need beside the store's files.
func (n *Node) verifyOwnFiles() error {
	if _, err := readIdentity(n.dir.fs, n.dir.path(identityName)); err != nil {
		return err
	}
	if err := n.snapshots.Verify(); err != nil {
		return err
	}
	return n.logs.Verify()
}

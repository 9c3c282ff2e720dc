package raftnode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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
// running on. It replaces one that only its next start would need.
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
		err = n.verifyOwnFiles(ctx)
	}
	if err != nil {
		replica.Problem = err.Error()
		return replica
	}
	replica.Digest = d.Sum
	replica.T = d.T
	replica.Files = d.Files
	replica.Bytes = d.Bytes
	return replica
}

// verifyOwnFiles checks what the node has beside the store, which was found sound.
// Damage to the log stops the node. The identity and the snapshot are only for the
// next start, so stopping would throw away the one good copy: they are written anew.
func (n *Node) verifyOwnFiles(ctx context.Context) error {
	if err := n.logs.Verify(); err != nil {
		return err
	}
	_, identityErr := readIdentity(n.dir.fs, n.dir.path(identityName))
	return errors.Join(
		n.mend(identityErr, func() error { return n.roster.save(func(*identity) {}) }),
		n.mend(n.snapshots.Verify(), func() error {
			if err := n.snapshotAnyway(ctx); err != nil {
				return err
			}
			return n.snapshots.Verify()
		}))
}

// mend still returns the damage, if there is any: the disk that caused it is there yet.
func (n *Node) mend(damage error, rewrite func() error) error {
	if damage == nil {
		return nil
	}
	if err := rewrite(); err != nil {
		n.log.Error("could not replace a damaged file, which the next start needs", "damage", damage, "error", err)
		return fmt.Errorf("%w; it could not be written anew: %w", damage, err)
	}
	n.log.Warn("replaced a damaged file", "damage", damage)
	return fmt.Errorf("%w; the member has written it anew", damage)
}

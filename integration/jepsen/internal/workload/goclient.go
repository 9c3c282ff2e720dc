package workload

import (
	"context"
	"errors"
	"time"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

const (
	viaGoClient = "the Go client"
	// callTimeout outlasts most faults, and lets some calls end in doubt.
	callTimeout = 3 * time.Second
)

// goClient leaves the choice of a node, and retries, to the library.
type goClient struct{ db *client.Client }

func (g goClient) run(op *history.Op) {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	op.Via = viaGoClient
	call := g.single
	if len(op.Steps) > 1 {
		call = g.transaction
	}
	switch err := call(ctx, op); {
	case errors.Is(err, client.ErrConflict):
		setFailure(op, history.Conflict, err)
	case errors.Is(err, client.ErrNotWritten):
		setFailure(op, history.Refused, err)
	case err != nil:
		setFailure(op, history.Unknown, err)
	case op.Behind:
		setFailure(op, history.Unknown, errors.New("ACCEPTED"))
	default:
		op.Outcome = history.OK
	}
}

func entry(s history.Step) client.Entry[uint64] {
	return client.Entry[uint64]{Timestamp: s.Entry.TS, Value: []byte(s.Entry.Value)}
}

func addResult(r client.AddResult) history.Result {
	return history.Result{T: uint64(r.Tx), Added: uint64(r.Added)}
}

func readResult(entries []client.Entry[uint64]) (r history.Result) {
	for _, e := range entries {
		r.Entries = append(r.Entries, history.Entry{TS: e.Timestamp, Value: string(e.Value)})
	}
	return r
}

func (g goClient) single(ctx context.Context, op *history.Op) error {
	s := &op.Steps[0]
	log := g.db.Log(s.Key)
	if s.TTL > 0 {
		log = log.WithTTL(s.TTL)
	}
	if op.Stale {
		log = log.Stale()
	}
	switch s.Kind {
	case history.Add:
		if op.Behind {
			return log.AddBehind(ctx, entry(*s))
		}
		added, err := log.Add(ctx, entry(*s))
		s.Result = addResult(added)
		return err
	case history.Delete:
		return log.Between(s.From, s.To).Delete(ctx)
	case history.TrimAt:
		return log.TrimAt(ctx, s.To)
	case history.Trim:
		return log.Trim(ctx, int(s.N))
	case history.Info:
		info, err := log.Info(ctx)
		s.Result = history.Result{Size: uint64(info.Size), Cutoff: info.Cutoff.Uint64(), Version: uint64(info.Version)}
		return err
	case history.Now:
		t, err := g.db.LastTx(ctx)
		s.Result.T = uint64(t)
		return err
	}
	entries, err := log.All().Read(ctx)
	s.Result = readResult(entries)
	return err
}

func (g goClient) transaction(ctx context.Context, op *history.Op) error {
	tx := g.db.NewTx()
	var collect []func()
	for i, s := range op.Steps {
		switch log := g.db.Log(s.Key); s.Kind {
		case history.Add:
			added := log.In(tx).Add(entry(s))
			collect = append(collect, func() { op.Steps[i].Result = addResult(added.Value()) })
		case history.Read:
			entries := log.All().In(tx).Read()
			collect = append(collect, func() { op.Steps[i].Result = readResult(entries.Value()) })
		case history.Delete:
			log.Between(s.From, s.To).In(tx).Delete()
		case history.TrimAt:
			log.In(tx).TrimAt(s.To)
		case history.Trim:
			log.In(tx).Trim(int(s.N))
		case history.Expect:
			log.In(tx).Expect(client.TxID(s.N))
		}
	}
	if err := tx.Commit(ctx); err != nil {
		return err
	}
	for _, result := range collect {
		result()
	}
	return nil
}

func transaction(t client.Transaction) history.Tx {
	tx := history.Tx{T: uint64(t.ID), InstantMillis: t.Time.UnixMilli()}
	for _, c := range t.Changes {
		change := history.Change{Kind: history.Kind(c.Kind), Key: c.Key}
		switch {
		case c.Kind == client.ChangeCreate:
			continue
		case c.Kind == client.ChangeInsert:
			change.Kind = history.Add
			change.Entry = history.Entry{TS: c.Timestamp.Uint64(), Value: string(c.Value)}
			if !c.Expires.IsZero() {
				change.ExpiresMillis = c.Expires.UnixMilli()
			}
		case c.Kind == client.ChangeDeleteRange && c.From != nil && c.To != nil:
			change.Kind = history.Delete
			change.From = c.From.Uint64()
			change.To = c.To.Uint64()
		case c.Kind == client.ChangeCutoff:
			change.Kind = history.TrimAt
			change.To = c.Timestamp.Uint64()
		}
		tx.Changes = append(tx.Changes, change)
	}
	return tx
}

package fsm

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"math"
	"sync"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// ErrNotPinned means that this replica holds no state under that name: it passed
// the OpPin by way of a snapshot, or a later one took its place.
var ErrNotPinned = errors.New("this replica did not keep the state to verify; try again")

// pins holds the one state that an OpPin set aside.
type pins struct {
	mu   sync.Mutex
	name uint64
	view *storage.View
	side []byte
}

func (a *applier) pin(c *Command) error {
	m := a.machine
	a.publish()
	view, err := m.store.View()
	if err != nil {
		return err
	}
	m.pins.replace(c.N, view, m.sideState().encode())
	return nil
}

func (p *pins) replace(name uint64, view *storage.View, side []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.view != nil {
		p.view.Close()
	}
	p.name = name
	p.view = view
	p.side = side
}

// ReleasePin lets go of a pinned state that was already there at the last call, as
// told by its name, and returns the name to pass next time. Called now and then, it
// keeps a verification that never came from holding files for ever.
func (m *Machine) ReleasePin(seen uint64) uint64 {
	p := &m.pins
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.view != nil && p.name == seen {
		p.view.Close()
		p.view = nil
		p.side = nil
	}
	return p.name
}

// Digest describes a replica at one point in the log.
type Digest struct {
	T storage.TxID
	// Sum covers the logical contents, and is the same on every sound replica.
	Sum string
	// Files and Bytes are what was verified against its checksums.
	Files int
	Bytes int64
}

// Digest verifies and sums up the state that an OpPin named, and lets go of it.
func (m *Machine) Digest(ctx context.Context, name uint64) (d Digest, err error) {
	p := &m.pins
	p.mu.Lock()
	view := p.view
	side := p.side
	if view == nil || p.name != name {
		p.mu.Unlock()
		return d, ErrNotPinned
	}
	p.view = nil
	p.side = nil
	p.mu.Unlock()
	defer view.Close()

	if d.Files, d.Bytes, err = view.Verify(); err != nil {
		return d, err
	}
	out := &hasher{ctx: ctx, hash: sha256.New()}
	out.Bytes(side)
	out.buf = codec.AppendUints(out.buf, uint64(view.LastTx()), uint64(view.OldestTx()), uint64(view.Clock()))
	if err := out.sumLogs(view); err != nil {
		return d, err
	}
	for tx, err := range view.History(0, math.MinInt64) {
		if err == nil {
			err = errors.Join(sendTransaction(&Command{}, match{Transaction: tx}, out), out.Err())
		}
		if err != nil {
			return d, err
		}
	}
	out.hash.Write(out.buf)
	d.T = view.LastTx()
	d.Sum = hex.EncodeToString(out.hash.Sum(nil)[:16])
	return d, nil
}

// hasher is a Sink that sums up what it is given.
type hasher struct {
	recorder
	ctx  context.Context
	hash hash.Hash
}

func (h *hasher) Err() error {
	if len(h.buf) < 64<<10 {
		return nil
	}
	h.hash.Write(h.buf)
	h.buf = h.buf[:0]
	return h.ctx.Err()
}

func (h *hasher) sumLogs(view *storage.View) error {
	for key := range view.Keys("") {
		h.Text(key)
		if err := errors.Join(sendInfo(view.Log(key), h), h.Err()); err != nil {
			return err
		}
		for e, err := range view.Log(key).Oldest(storage.All()) {
			if err == nil {
				h.Entry(e.Value, e.Timestamp, false)
				h.Number(uint64(e.Expires))
				err = h.Err()
			}
			if err != nil {
				return err
			}
		}
	}
	return view.Err()
}

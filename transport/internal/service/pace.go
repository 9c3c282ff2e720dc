package service

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
)

const (
	// turnLength is how long a read runs at a time. Go's scheduler would give it 10 ms, and each
	// step of a commit would wait that long behind every long read.
	turnLength = 2 * time.Millisecond
	// Long reads take turns until there has been no write for quietAfter.
	quietAfter = time.Second
	// callsPerLook spares most items of a reply a look at the clock.
	callsPerLook = 16
	// watchInterval is how often a long read asks whether its client is still there.
	watchInterval = 500 * time.Millisecond
)

var errAbandoned = errors.New("the client has gone")

// Watched is a sink that can tell whether its client has gone, while nothing is sent to it.
type Watched interface{ Abandoned() bool }

// turns gives long reads half of the cores between them, while there are writes. A turn is a
// time to start at, and nothing that is held, so a read that waits for its client delays no other.
type turns struct {
	mu        sync.Mutex
	next      time.Time
	lastTx    storage.TxID
	lastWrite time.Time
}

// take returns when a read may go on, given the latest transaction.
func (t *turns) take(now time.Time, lastTx storage.TxID) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	if lastTx != t.lastTx {
		t.lastTx = lastTx
		t.lastWrite = now
	}
	if t.next.Before(now) || now.Sub(t.lastWrite) > quietAfter {
		t.next = now
	}
	start := t.next
	t.next = start.Add(turnLength / time.Duration(max(runtime.GOMAXPROCS(0)/2, 1)))
	return start
}

// pacer is the sink of one read. Its Err makes that take turns, and ends it if its client goes.
type pacer struct {
	fsm.Sink
	ctx     context.Context
	service *Service

	calls                int
	turnStarted, watched time.Time
	err                  error
}

func (s *Service) newPacer(ctx context.Context, out fsm.Sink) *pacer {
	return &pacer{Sink: out, ctx: ctx, service: s}
}

func (p *pacer) Err() error {
	p.calls++
	if p.calls%callsPerLook == 0 && p.err == nil {
		p.err = p.pace(time.Now())
	}
	if p.err != nil {
		return p.err
	}
	return p.Sink.Err()
}

func (p *pacer) pace(now time.Time) error {
	if p.turnStarted.IsZero() {
		p.turnStarted = now
		p.watched = now
	}
	if now.Sub(p.turnStarted) < turnLength {
		return nil
	}
	if now.Sub(p.watched) >= watchInterval {
		p.watched = now
		if p.abandoned() {
			return errAbandoned
		}
	}
	lastTx, _, _ := p.service.Node.Machine().Position() // a failed store ends the read by itself
	p.turnStarted = p.service.turns.take(now, lastTx)
	time.Sleep(p.turnStarted.Sub(now))
	runtime.Gosched()
	return nil
}

// abandoned is false for a node that is stopping, which gives its reads time to finish.
func (p *pacer) abandoned() bool {
	client, watched := p.Sink.(Watched)
	return watched && client.Abandoned() || errors.Is(context.Cause(p.ctx), context.Canceled)
}

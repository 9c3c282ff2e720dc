package client

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// A pipeline that holds this much makes senders wait. Abandoned calls count until
// their replies arrive.
const (
	maxPipelineCalls       = 4096
	maxPipelineUnsentBytes = 1 << 20
)

// errRetired tells a sender that nothing was sent, and to take a fresh pipeline.
var errRetired = errors.New("pipeline retired")

// A receiver is a call that awaits its reply. Only the pipeline's reading goroutine
// calls its methods, and finish exactly once.
type receiver interface {
	receive(*resp.ReplyReader) error
	finish(error)
}

// A pipeline carries many callers' requests over one connection. Requests gather in
// a buffer while a write is in progress, and go out together in the next.
type pipeline struct {
	ready   chan struct{} // closed once conn or dialErr is set
	conn    *conn
	dialErr error
	wake    chan struct{} // tells the writing goroutine of unsent bytes
	// retired is set, under mu, when the pipeline takes no more requests.
	retired atomic.Bool
	// reservations counts callers that were given the pipeline and have yet to send.
	// Without them one that is still dialling would look idle, and get a whole burst.
	reservations atomic.Int32

	mu      sync.Mutex
	unsent  []byte
	calls   []receiver    // in the order sent; not yet taken by the reading goroutine
	pending int           // calls not finished, taken or not
	room    chan struct{} // if not nil, closed when a waiting sender should look again
}

func newPipeline() *pipeline {
	return &pipeline{ready: make(chan struct{}), wake: make(chan struct{}, 1)}
}

// run dials and serves the pipeline until it breaks or is retired and drained.
func (p *pipeline) run(n *node) {
	p.conn, p.dialErr = n.dial(n.ctx)
	p.retired.Store(p.dialErr != nil)
	close(p.ready)
	if p.dialErr != nil {
		return
	}
	stop := make(chan struct{})
	var writing sync.WaitGroup
	writing.Go(func() { p.writeRequests(stop) })
	taken, err := p.readReplies()
	p.conn.close()
	close(stop)
	writing.Wait()

	p.mu.Lock()
	p.retired.Store(true)
	taken = append(taken, p.calls...)
	p.calls = nil
	p.unsent = nil
	p.pending = 0
	p.wakeSenders()
	p.mu.Unlock()
	for _, call := range taken {
		call.finish(err)
	}
}

// send queues a request, and uses up a reservation. If it returns nil the request may
// reach the server, and call will be finished; otherwise neither happens.
func (p *pipeline) send(ctx context.Context, q *request, once writeID, call receiver) error {
	defer p.reservations.Add(-1)
	if err := await(ctx, p.ready); err != nil {
		return err
	}
	if p.dialErr != nil {
		return p.dialErr
	}
	p.mu.Lock()
	for !p.retired.Load() && (p.pending >= maxPipelineCalls || len(p.unsent) >= maxPipelineUnsentBytes) {
		if p.room == nil {
			p.room = make(chan struct{})
		}
		room := p.room
		p.mu.Unlock()
		if err := await(ctx, room); err != nil {
			return err
		}
		p.mu.Lock()
	}
	if p.retired.Load() {
		p.mu.Unlock()
		return errRetired
	}
	if p.pending == 0 {
		p.conn.extendDeadline()
	}
	first := len(p.unsent) == 0
	p.unsent = q.appendTo(p.unsent, once)
	p.calls = append(p.calls, call)
	p.pending++
	p.mu.Unlock()
	if first {
		signal(p.wake)
	}
	return nil
}

func (p *pipeline) load() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.pending + int(p.reservations.Load())
}

func (p *pipeline) wakeSenders() {
	if p.room != nil {
		close(p.room)
		p.room = nil
	}
}

func (p *pipeline) writeRequests(stop <-chan struct{}) {
	var buffer []byte
	for {
		select {
		case <-p.wake:
		case <-stop:
			return
		}
		// Callers woken by one burst of replies are runnable together. Letting
		// them go first puts their next requests into one write.
		runtime.Gosched()
		p.mu.Lock()
		spare := buffer[:0]
		buffer = p.unsent
		p.unsent = spare
		p.wakeSenders()
		p.mu.Unlock()
		if _, err := p.conn.socket.Write(buffer); err != nil {
			p.conn.interrupt()
			return
		}
		if cap(buffer) > 2*maxPipelineUnsentBytes {
			buffer = nil
		}
	}
}

// readReplies returns the calls that it took and could not finish, and why.
func (p *pipeline) readReplies() (unfinished []receiver, err error) {
	replies := p.conn.replies
	var taken []receiver
	for replies.Wait() {
		p.mu.Lock()
		spare := taken[:0]
		taken = p.calls
		p.calls = spare
		p.mu.Unlock()
		if len(taken) == 0 {
			return nil, unavailable(p.conn.addr, errors.New("a reply that nobody asked for"))
		}
		for i, call := range taken {
			err := call.receive(replies)
			if replies.Err() != nil {
				// A malformed reply is this call's failure. The others may try again.
				err = p.conn.wrapIOError(replies.Err())
				call.finish(err)
				if errors.Is(err, resp.ErrBadReply) {
					err = unavailable(p.conn.addr, replies.Err())
				}
				return taken[i+1:], err
			}
			drained := p.countReply(err)
			call.finish(err)
			if drained {
				return nil, nil
			}
		}
		clear(taken)
	}
	return nil, p.conn.wrapIOError(replies.Err())
}

// countReply accounts for one reply, and reports whether it was the pipeline's last.
func (p *pipeline) countReply(err error) (drained bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// After one TRYAGAIN the server refuses everything on the connection until
	// it falls idle, which a shared one might never do.
	if errors.Is(err, ErrTryAgain) {
		p.retired.Store(true)
	}
	p.pending--
	p.wakeSenders()
	return p.pending == 0 && p.retired.Load()
}

// await waits for ready, unless ctx ends first.
func await(ctx context.Context, ready <-chan struct{}) error {
	select {
	case <-ready:
		return nil
	default:
	}
	select {
	case <-ready:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// signal leaves a token in a channel of capacity one, unless one is there.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

package client

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/transport/resp"
)

// A pipe that holds this much makes senders wait. Abandoned calls count until
// their replies arrive.
const (
	maxPipeCalls       = 4096
	maxPipeUnsentBytes = 1 << 20
)

// errRetired tells a sender that nothing was sent, and to take a fresh pipe.
var errRetired = errors.New("pipe retired")

// A receiver is a call that awaits its reply. Only the pipe's reading goroutine
// calls its methods, and finish exactly once.
type receiver interface {
	receive(*resp.ReplyReader) error
	finish(error)
}

// A pipe carries many callers' requests over one connection. Requests gather in
// a buffer while a write is in progress, and go out together in the next.
type pipe struct {
	ready   chan struct{} // closed once conn or dialErr is set
	conn    *conn
	dialErr error
	wake    chan struct{} // tells the writing goroutine of unsent bytes
	// retired is set, under mu, when the pipe takes no more requests.
	retired atomic.Bool
	// claims counts callers that were given the pipe and have yet to send. Without
	// them a pipe that is still dialling would look idle, and draw a whole burst.
	claims atomic.Int32

	mu      sync.Mutex
	unsent  []byte
	calls   []receiver    // in the order sent; not yet taken by the reading goroutine
	pending int           // calls not finished, taken or not
	room    chan struct{} // if not nil, closed when a waiting sender should look again
}

func newPipe() *pipe {
	return &pipe{ready: make(chan struct{}), wake: make(chan struct{}, 1)}
}

// run dials and serves the pipe until it breaks or is retired and drained.
func (p *pipe) run(n *node) {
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
	p.makeRoom()
	p.mu.Unlock()
	for _, call := range taken {
		call.finish(err)
	}
}

// send queues a request, and uses up a claim. If it returns nil the request may
// reach the server, and call will be finished; otherwise neither happens.
func (p *pipe) send(ctx context.Context, q *request, once ticket, call receiver) error {
	defer p.claims.Add(-1)
	if err := await(ctx, p.ready); err != nil {
		return err
	}
	if p.dialErr != nil {
		return p.dialErr
	}
	p.mu.Lock()
	for !p.retired.Load() && (p.pending >= maxPipeCalls || len(p.unsent) >= maxPipeUnsentBytes) {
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
		p.conn.resetSilence()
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

func (p *pipe) load() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.pending + int(p.claims.Load())
}

func (p *pipe) makeRoom() {
	if p.room != nil {
		close(p.room)
		p.room = nil
	}
}

func (p *pipe) writeRequests(stop <-chan struct{}) {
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
		buffer, p.unsent = p.unsent, buffer[:0]
		p.makeRoom()
		p.mu.Unlock()
		if _, err := p.conn.socket.Write(buffer); err != nil {
			p.conn.interrupt()
			return
		}
		if cap(buffer) > 2*maxPipeUnsentBytes {
			buffer = nil
		}
	}
}

// readReplies returns the calls that it took and could not finish, and why.
func (p *pipe) readReplies() (unfinished []receiver, err error) {
	replies := p.conn.replies
	var taken []receiver
	for replies.Wait() {
		p.mu.Lock()
		taken, p.calls = p.calls, taken[:0]
		p.mu.Unlock()
		if len(taken) == 0 {
			return nil, unavailable(p.conn.addr, errors.New("a reply that nobody asked for"))
		}
		for i, call := range taken {
			err := call.receive(replies)
			if replies.Err() != nil {
				// A malformed reply is this call's failure. The others may try again.
				err = p.conn.explain(replies.Err())
				call.finish(err)
				if errors.Is(err, resp.ErrBadReply) {
					err = unavailable(p.conn.addr, replies.Err())
				}
				return taken[i+1:], err
			}
			drained := p.settle(err)
			call.finish(err)
			if drained {
				return nil, nil
			}
		}
		clear(taken)
	}
	return nil, p.conn.explain(replies.Err())
}

// settle accounts for one reply, and reports whether it was the pipe's last.
func (p *pipe) settle(err error) (drained bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// After one TRYAGAIN the server refuses everything on the connection until
	// it falls idle, which a shared one might never do.
	if errors.Is(err, ErrTryAgain) {
		p.retired.Store(true)
	}
	p.pending--
	p.makeRoom()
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

package client

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A node in use is probed this often. An idle client sends nothing.
	probeInterval = 500 * time.Millisecond
	// Many failing calls ask for a selection at once; this spaces them out.
	minSelectionGap = 20 * time.Millisecond
)

// A router keeps one node current: the leader if it can be reached. One
// goroutine, watch, does all the probing and choosing.
type router struct {
	options Options
	ctx     context.Context
	cancel  context.CancelCauseFunc
	current atomic.Pointer[node]
	wake    chan struct{} // asks for a selection

	mu         sync.Mutex
	next       *selection // the one that has not begun yet
	goroutines sync.WaitGroup
}

// A selection is the result of one run of the selector.
type selection struct {
	done chan struct{}
	node *node
	err  error
}

func newRouter(options Options) *router {
	r := &router{options: options, wake: make(chan struct{}, 1), next: &selection{done: make(chan struct{})}}
	r.ctx, r.cancel = context.WithCancelCause(context.Background())
	r.spawn(r.watch)
	return r
}

// spawn starts a goroutine that close waits for, unless the router is closed.
func (r *router) spawn(f func()) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return false
	}
	r.goroutines.Go(f)
	return true
}

func (r *router) close() {
	r.mu.Lock()
	r.cancel(ErrClosed)
	r.mu.Unlock()
	r.goroutines.Wait()
}

// pick returns the node to send to.
func (r *router) pick(ctx context.Context) (*node, error) {
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	n := r.current.Load()
	if n == nil || n.ctx.Err() != nil {
		return r.reselect(ctx)
	}
	if !n.used.Load() {
		n.used.Store(true)
	}
	return n, nil
}

// requestReselect has the selector run soon, and does not wait for it.
func (r *router) requestReselect() { signal(r.wake) }

// reselect returns the node of a selection that begins after the call.
func (r *router) reselect(ctx context.Context) (*node, error) {
	r.mu.Lock()
	selected := r.next
	r.mu.Unlock()
	r.requestReselect()
	select {
	case <-selected.done:
		return selected.node, selected.err
	case <-r.ctx.Done():
		return nil, ErrClosed
	case <-ctx.Done():
		return nil, withLast(ctx.Err(), ErrUnavailable)
	}
}

// dialDedicated opens a connection to the best node. It stays open through a
// change of leader, since the command sent on it may be the cause of one.
func (r *router) dialDedicated(ctx context.Context) (*conn, error) {
	if r.options.Pinned {
		return dial(ctx, r.ctx, &r.options, r.options.Addrs[0], nil)
	}
	n, err := r.pick(ctx)
	if err != nil {
		return nil, err
	}
	c, err := dial(ctx, r.ctx, &r.options, n.addr, nil)
	if !errors.Is(err, ErrUnavailable) {
		return c, err
	}
	if n, err = r.reselect(ctx); err != nil {
		return nil, err
	}
	return dial(ctx, r.ctx, &r.options, n.addr, nil)
}

func (r *router) watch() {
	ticker := time.NewTicker(probeInterval)
	defer ticker.Stop()
	s := selector{router: r}
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-r.wake:
		case <-ticker.C:
			if n := r.current.Load(); n == nil || !n.active() {
				continue
			}
		}
		r.mu.Lock()
		selected := r.next
		r.next = &selection{done: make(chan struct{})}
		r.mu.Unlock()
		selected.node, selected.err = s.selectNode()
		if r.ctx.Err() != nil {
			return
		}
		close(selected.done)
		sleep(r.ctx, minSelectionGap)
	}
}

// sleep waits for d, and reports whether ctx lasted.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

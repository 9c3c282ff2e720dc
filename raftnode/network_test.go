package raftnode

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
)

// route is one direction of one kind of traffic between two addresses.
type route struct {
	from, to string
	stream   string   // empty for a call
	call     rpc.Kind // 0 for a stream
}

// switchboard is a network in memory whose links a test controls.
type switchboard struct {
	mu      sync.Mutex
	ports   map[string]*port
	wires   map[*wire]bool
	blocked func(route) bool
	// delay is called before each write to a stream, and before a call's answer
	// travels back. It may wait, and its error loses what was on the way.
	delay func(route) error
	dials map[route]int
	// silent is an address where calls get no answer, not even a refusal.
	silent atomic.Value
	// refusing is an address that refuses connections while no node is there.
	refusing atomic.Value
	// old has the addresses whose nodes pass for builds of version 1 in their reports.
	old sync.Map
}

func newSwitchboard() *switchboard {
	return &switchboard{ports: map[string]*port{}, wires: map[*wire]bool{}, dials: map[route]int{}}
}

// block refuses the routes that match, in place of those refused so far, and breaks
// their streams. With nil it heals the network.
func (b *switchboard) block(rule func(route) bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.blocked = rule
	if rule != nil {
		b.sever(rule)
	}
}

// apart is the rule that separates some nodes from all others.
func apart(nodes ...*Node) func(route) bool {
	inside := func(addr string) bool {
		return slices.ContainsFunc(nodes, func(n *Node) bool { return n.config.PeerAddr == addr })
	}
	return func(r route) bool { return inside(r.from) != inside(r.to) }
}

func (b *switchboard) sever(rule func(route) bool) {
	for w := range b.wires {
		if rule(w.route) {
			w.Close()
			w.far.Close()
			delete(b.wires, w)
		}
	}
}

func (b *switchboard) silence(addr string) { b.silent.Store(addr) }

func (b *switchboard) refuseAt(addr string) { b.refusing.Store(addr) }

func (b *switchboard) setDelay(delay func(route) error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.delay = delay
}

func (b *switchboard) travel(r route) error {
	b.mu.Lock()
	delay := b.delay
	b.mu.Unlock()
	if delay == nil {
		return nil
	}
	return delay(r)
}

// raftDials counts the attempts, refused or not, to open a stream for Raft.
func (b *switchboard) raftDials(from, to *Node) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.dials[route{from: from.config.PeerAddr, to: to.config.PeerAddr, stream: link.RaftStream}]
}

// wire is the dialling end of a stream.
type wire struct {
	net.Conn
	far   net.Conn
	route route
	board *switchboard
}

func (w *wire) Write(p []byte) (int, error) {
	if err := w.board.travel(w.route); err != nil {
		return 0, err
	}
	return w.Conn.Write(p)
}

// port is one node's Network.
type port struct {
	board   *switchboard
	addr    string
	handler Handler
	ctx     context.Context
	stop    context.CancelFunc
	serving sync.WaitGroup
}

func (b *switchboard) newPort(addr string) *port {
	p := &port{board: b, addr: addr}
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p
}

func (p *port) Serve(handler Handler) {
	p.board.mu.Lock()
	defer p.board.mu.Unlock()
	p.handler = handler
	p.board.ports[p.addr] = p
}

// connect has the far end serve, if the route is open and that end admits the hello.
func (p *port) connect(r route, hello Hello, w *wire, serve func(far *port)) error {
	b := p.board
	b.mu.Lock()
	defer b.mu.Unlock()
	b.dials[r]++
	far := b.ports[r.to]
	if far == nil && b.refusing.Load() == r.to {
		return errors.Join(syscall.ECONNREFUSED, ErrNotSent)
	}
	if far == nil || p.ctx.Err() != nil || b.blocked != nil && b.blocked(r) {
		return fmt.Errorf("no route to %s: %w", r.to, ErrNotSent)
	}
	if err := far.handler.Admit(hello); err != nil {
		return errors.Join(err, ErrNotSent)
	}
	if w != nil {
		b.wires[w] = true
	}
	far.serving.Go(func() { serve(far) })
	return nil
}

func (p *port) Dial(_ context.Context, addr string, hello Hello) (net.Conn, error) {
	w := &wire{route: route{from: p.addr, to: addr, stream: hello.Stream}, board: p.board}
	w.Conn, w.far = net.Pipe()
	if err := p.connect(w.route, hello, w, func(far *port) { far.handler.Stream(hello, w.far) }); err != nil {
		return nil, err
	}
	return w, nil
}

func (p *port) Call(ctx context.Context, addr string, hello Hello, request []byte) ([]byte, error) {
	if p.board.silent.Load() == addr {
		<-ctx.Done()
		return nil, context.Cause(ctx)
	}
	r := route{from: p.addr, to: addr, call: rpc.Kind(request[0])}
	answers := make(chan []byte, 1)
	if err := p.connect(r, hello, nil, func(far *port) { answers <- far.handler.Answer(far.ctx, hello, request) }); err != nil {
		return nil, err
	}
	select {
	case answer := <-answers:
		if _, old := p.board.old.Load(addr); old && r.call == rpc.Poll {
			answer = bytes.Replace(answer, []byte(`"max_version"`), []byte(`"unknown"`), 1)
		}
		return answer, p.board.travel(r)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (p *port) Close() error {
	b := p.board
	b.mu.Lock()
	p.stop()
	if b.ports[p.addr] == p {
		delete(b.ports, p.addr)
		b.sever(func(r route) bool { return r.from == p.addr || r.to == p.addr })
	}
	b.mu.Unlock()
	p.serving.Wait()
	return nil
}

// handlerOf returns what a node has given its network to serve.
func handlerOf(n *Node) Handler { return n.config.Network.(*port).handler }

func peersOf(n *Node) *peerClient { return &peerClient{network: n.config.Network, members: n.members} }

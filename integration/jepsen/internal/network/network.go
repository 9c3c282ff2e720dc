// Package network carries the traffic between nodes through proxies on loopback,
// which can cut or delay each direction of each pair.
package network

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net"
	"strings"
	"sync"
	"time"
)

const (
	helloTimeout = 10 * time.Second
	chunkBytes   = 16 << 10
	// maxChunks of one connection are under way before its sender has to wait.
	maxChunks = 64
)

// Link is the direction from one node to another, by their names.
type Link struct{ From, To string }

// Rule is what happens on a link. The zero Rule is a healthy link.
type Rule struct {
	// Hold keeps all bytes back, requests and replies alike. As with TCP, they
	// arrive when the link heals, however late that is.
	Hold bool
	// Reject breaks the connections that From opens, as a firewall would. Those
	// that To opens work both ways.
	Reject bool
	// Delay is added to the bytes that are sent while it is set.
	Delay time.Duration
}

// Network is a proxy in front of each node.
type Network struct {
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu       sync.Mutex
	rules    map[Link]Rule
	changed  chan struct{}
	hindered int
}

// New returns a network without nodes, which must be closed.
func New() *Network {
	n := &Network{rules: map[Link]Rule{}, changed: make(chan struct{})}
	n.ctx, n.stop = context.WithCancel(context.Background())
	return n
}

// Close ends all connections.
func (n *Network) Close() {
	n.stop()
	n.workers.Wait()
}

// Add returns the address at which other nodes reach a node's peer port.
func (n *Network) Add(name, peerAddr string) (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	context.AfterFunc(n.ctx, func() { listener.Close() })
	n.workers.Go(func() {
		for {
			caller, err := listener.Accept()
			if err != nil {
				return
			}
			n.workers.Go(func() { n.serve(caller, name, peerAddr) })
		}
	})
	return listener.Addr().String(), nil
}

// Set gives some links a rule.
func (n *Network) Set(rule Rule, links ...Link) {
	n.edit(func() {
		for _, link := range links {
			n.rules[link] = rule
		}
	})
}

// Heal makes all links healthy.
func (n *Network) Heal() { n.edit(func() { clear(n.rules) }) }

func (n *Network) edit(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
	close(n.changed)
	n.changed = make(chan struct{})
}

// Healthy reports whether a link has no rule.
func (n *Network) Healthy(link Link) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.rules[link] == Rule{}
}

// Hindered counts the times that traffic has met a rule.
func (n *Network) Hindered() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.hindered
}

// ruleFor returns the rule for some traffic, and a channel that closes when it may change.
func (n *Network) ruleFor(link Link) (Rule, <-chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.rules[link] != (Rule{}) {
		n.hindered++
	}
	return n.rules[link], n.changed
}

func (n *Network) serve(caller net.Conn, name, peerAddr string) {
	ctx, cancel := context.WithCancel(n.ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { caller.Close() })
	helloTimer := time.AfterFunc(helloTimeout, cancel)
	requests := bufio.NewReader(caller)
	line, err := requests.ReadString('\n')
	var hello struct {
		FromName string `json:"from_name"`
	}
	helloTimer.Stop()
	if err != nil || json.Unmarshal([]byte(line), &hello) != nil {
		return
	}
	callee, err := net.DialTimeout("tcp", peerAddr, helloTimeout)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { callee.Close() })
	n.workers.Go(func() {
		defer cancel()
		n.forward(ctx, Link{name, hello.FromName}, false, callee, caller)
	})
	n.forward(ctx, Link{hello.FromName, name}, true, io.MultiReader(strings.NewReader(line), requests), callee)
}

// chunk is some bytes in flight. An empty one marks the end of the stream.
type chunk struct {
	data []byte
	due  time.Time
}

// forward copies one direction of a connection, until that ends.
func (n *Network) forward(ctx context.Context, link Link, fromCaller bool, from io.Reader, to io.Writer) {
	chunks := make(chan chunk, maxChunks)
	n.workers.Go(func() {
		buf := make([]byte, chunkBytes)
		for {
			size, _ := from.Read(buf) // a failure comes without bytes
			rule, _ := n.ruleFor(link)
			select {
			case chunks <- chunk{append([]byte(nil), buf[:size]...), time.Now().Add(rule.Delay)}:
			case <-ctx.Done():
				return
			}
			if size == 0 {
				return
			}
		}
	})
	for {
		var c chunk
		select {
		case c = <-chunks:
		case <-ctx.Done():
			return
		}
		time.Sleep(time.Until(c.due))
		rule, changed := n.ruleFor(link)
		for rule.Hold {
			select {
			case <-changed:
			case <-ctx.Done():
				return
			}
			rule, changed = n.ruleFor(link)
		}
		if len(c.data) == 0 || rule.Reject && fromCaller {
			return
		}
		if _, err := to.Write(c.data); err != nil {
			return
		}
	}
}

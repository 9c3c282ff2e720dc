package raftnode

import (
	"context"
	"net"

	"github.com/tidelogdb/tidelog/raftnode/internal/rpc"
)

// ErrNotSent marks the failure of a Call whose request surely did not arrive.
var ErrNotSent = rpc.ErrNotSent

// Network connects the nodes of a cluster. Every connection starts with a Hello,
// which the other node's Handler may refuse.
type Network interface {
	// Serve starts passing incoming connections to a handler.
	Serve(Handler)
	// Dial opens a stream, which ends up in Handler.Stream.
	Dial(ctx context.Context, addr string, hello Hello) (net.Conn, error)
	// Call returns what Handler.Answer makes of a request.
	Call(ctx context.Context, addr string, hello Hello, request []byte) ([]byte, error)
	// Close ends all connections, and waits for the handler's calls.
	Close() error
}

// KeyedNetwork is a Network on which each node proves that it holds a key. It sets Hello.Key. The
// key of a member that an operator removes is shut out.
type KeyedNetwork interface {
	Network
	// Key names this node's key, or is empty if it has none.
	Key() string
	// CheckKeys has Dial and Call refuse every node whose key the check refuses.
	CheckKeys(check func(key string) error)
}

// Handler is a node as its Network sees it.
type Handler interface {
	Admit(Hello) error
	// Stream takes over a connection.
	Stream(Hello, net.Conn)
	Answer(ctx context.Context, hello Hello, request []byte) []byte
}

// Hello says who connects to whom. Raft's own messages say neither.
type Hello struct {
	// Stream names the kind of a stream, and is empty for calls.
	Stream string `json:"stream,omitempty"`
	// Cluster and To are empty for a stranger, who may only ask who is there.
	Cluster  string `json:"cluster,omitempty"`
	From     string `json:"from"`
	FromName string `json:"from_name"`
	FromAddr string `json:"from_addr"`
	To       string `json:"to,omitempty"`
	ToName   string `json:"to_name,omitempty"`
	// MinFormat and MaxFormat are the cluster versions that the caller supports.
	MinFormat int `json:"min_format"`
	MaxFormat int `json:"max_format"`
	// Key is not the caller's word: a KeyedNetwork sets it on arrival.
	Key string `json:"-"`
}

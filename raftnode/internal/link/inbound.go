package link

import (
	"net"
	"sync"
)

// inbound counts the streams that each member has open to this node.
type inbound struct {
	// lastClosed is told of a member that has none left. Raft closes a stream only after its
	// last request, so the log then has all that the member sent.
	lastClosed func(id string)

	mu   sync.Mutex
	open map[string]int
}

type inboundConn struct {
	net.Conn
	closed func()
}

func (c inboundConn) Close() error {
	defer c.closed()
	return c.Conn.Close()
}

func (in *inbound) track(id string, conn net.Conn) net.Conn {
	in.add(id, 1)
	return inboundConn{conn, sync.OnceFunc(func() {
		if in.add(id, -1) == 0 {
			in.lastClosed(id)
		}
	})}
}

func (in *inbound) add(id string, streams int) (open int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	open = in.open[id] + streams
	in.open[id] = open
	if open == 0 {
		delete(in.open, id)
	}
	return open
}

package session

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/transport/internal/service"
	"github.com/tidelogdb/tidelog/transport/internal/sockets"
)

// pipeline lets a connection read on while its writes commit. The writes that
// arrive together form a batch, and a second goroutine sends each batch's replies
// in turn. That goroutine owns the output while any batch is pending.
type pipeline struct {
	open    *batch // still being filled
	batches chan *batch
	pending sync.WaitGroup
	replies atomic.Int64 // in the pending batches
	refused atomic.Bool  // a batch was told to try again
	// answered is set just before the last pending reply goes out, which the client
	// may act on before idle is true.
	answered atomic.Bool
	// lastRefusal is the error in reply to the last write, to be read when none is pending.
	lastRefusal *fsm.Error
	// behind says that some batch may be answered and not yet committed.
	behind bool
	// lastBytes is the size of the last batch, and so a guess at the next one's.
	lastBytes int
}

func (p *pipeline) idle() bool { return p.replies.Load() == 0 }

type batch struct {
	proposal raftnode.Proposal
	encoded  []byte // the commands, end to end
	ends     []int
	writes   int
	// known are the replies that need no commit, and must keep their places.
	known     []knownReply
	submitted time.Time
}

type knownReply struct {
	after   int // this many writes
	status  string
	refusal *fsm.Error
}

// write adds a command to the open batch.
func (c *session) write(command *fsm.Command, behind, grows bool) {
	if c.refusal != nil {
		c.refuse(c.refusal)
		return
	}
	if refusal := c.server.Service.Node.NoSpace(); refusal != nil && grows {
		c.refuse(refusal)
		return
	}
	if b := c.writes.open; b != nil && b.writes > 0 && b.proposal.Behind != behind {
		c.submit()
	}
	b := c.batch()
	if b.writes == 1 { // a second write: this is a pipeline
		b.encoded = slices.Grow(b.encoded, min(c.writes.lastBytes, batchBytes))
	}
	b.proposal.Behind = behind
	b.encoded = command.Append(b.encoded)
	b.writes++
	b.ends = append(b.ends, len(b.encoded))
	c.fence = (service.Fence{})
	if len(b.encoded) >= batchBytes {
		c.submit()
	}
}

func (c *session) batch() *batch {
	if c.writes.open == nil {
		c.writes.open = &batch{}
	}
	return c.writes.open
}

func (c *session) status(text string) { c.answer(knownReply{status: text}) }

func (c *session) refuse(refusal *fsm.Error) {
	if refusal.Code == fsm.TryAgain {
		c.refusal = refusal
	}
	c.answer(knownReply{refusal: refusal})
}

func (c *session) answer(reply knownReply) {
	if c.writes.open == nil && c.writes.idle() {
		reply.send(c.out)
		return
	}
	b := c.batch()
	reply.after = b.writes
	b.known = append(b.known, reply)
	if reply.refusal != nil && len(b.known) > 64 {
		_ = c.awaitWrites() // errors take far more memory than the commands that cause them
	}
}

func (r knownReply) send(out *sink) {
	if r.refusal != nil {
		out.Error(r.refusal)
	} else {
		out.Status(r.status)
	}
}

// moreWritesWaiting reports whether the open batch can grow without a wait. A long
// pipeline arrives in pieces, and would otherwise take a commit for the first alone.
func (c *session) moreWritesWaiting() bool {
	b := c.writes.open
	return b != nil && len(b.known) == 0 && c.in.Partial() && c.stream == c.socket && sockets.Peek(c.socket) == sockets.Readable
}

// submit sends the open batch on its way.
func (c *session) submit() {
	p := &c.writes
	b := c.writes.open
	if b == nil {
		return
	}
	p.open = nil
	b.submitted = time.Now()
	if p.replies.Load() > maxPendingReplies {
		p.pending.Wait()
	}
	if p.idle() {
		_ = c.out.Flush() // a failure closes the socket
	}
	if b.writes > 0 {
		b.proposal.Commands = make([][]byte, b.writes)
		start := 0
		for i, end := range b.ends {
			b.proposal.Commands[i] = b.encoded[start:end]
			start = end
		}
		p.lastBytes = len(b.encoded)
		b.encoded = nil
		b.ends = nil
		p.behind = p.behind || b.proposal.Behind
		c.lane.Submit(&b.proposal)
		if c.lane.Refusal() != nil {
			p.refused.Store(true) // before fill asks, which may be before the reply
		}
	}
	if p.batches == nil {
		p.batches = make(chan *batch, maxPendingBatches)
		go c.sendReplies(p.batches)
	}
	p.replies.Add(int64(b.writes + len(b.known)))
	p.answered.Store(false)
	p.pending.Add(1)
	p.batches <- b
}

// awaitWrites waits until all writes so far have taken effect and are answered. It
// returns the refusal that the next command must get too, if there is one.
func (c *session) awaitWrites() *fsm.Error {
	p := &c.writes
	c.submit()
	p.pending.Wait()
	if c.refusal == nil && p.refused.Load() {
		c.refusal = c.lane.Refusal()
	}
	if c.refusal == nil && p.behind {
		ctx, cancel := context.WithTimeout(context.Background(), c.server.RequestTimeout)
		defer cancel()
		p.behind = !c.lane.Drain(ctx)
		if p.behind {
			return fsm.Refuse(fsm.TryAgain, "this connection's BEHIND writes are still waiting for a quorum")
		}
	}
	return c.refusal
}

func (c *session) stopWrites() {
	c.submit()
	c.writes.pending.Wait()
	if c.writes.batches != nil {
		close(c.writes.batches)
	}
}

func (c *session) sendReplies(batches <-chan *batch) {
	p := &c.writes
	for b := range batches {
		replies, refusal := c.outcome(b)
		if refusal != nil && refusal.Code == fsm.TryAgain {
			p.refused.Store(true)
		}
		p.lastRefusal = nil
		if len(replies) > 0 {
			p.lastRefusal = replies[len(replies)-1].Refusal()
		}
		c.hold(replies)
		count := int64(b.writes + len(b.known))
		known := b.known
		for i := 0; ; i++ {
			for ; len(known) > 0 && known[0].after == i; known = known[1:] {
				known[0].send(c.out)
			}
			if i == b.writes {
				break
			}
			switch {
			case refusal != nil:
				c.out.Error(refusal)
			case b.proposal.Behind:
				c.out.Status("ACCEPTED")
			case replies[i].Replay(c.out) != nil:
				c.socket.Close() // half a reply may be out
			}
		}
		if len(batches) == 0 {
			p.answered.Store(p.replies.Load() == count)
			_ = c.out.Flush() // a failure closes the socket
		}
		c.heldSince.Store(0)
		p.replies.Add(-count)
		p.pending.Done()
	}
}

// hold lets the server see large replies until they are sent.
func (c *session) hold(replies []fsm.Reply) {
	bytes := 0
	for _, reply := range replies {
		bytes += len(reply)
	}
	if bytes > freeBytes {
		c.heldBytes.Store(int64(bytes))
		c.heldSince.Store(c.server.now())
	}
}

// outcome waits for a batch, unless it is BEHIND.
func (c *session) outcome(b *batch) ([]fsm.Reply, *fsm.Error) {
	if b.writes == 0 {
		return nil, nil
	}
	select {
	case <-b.proposal.Done():
	default:
		if b.proposal.Behind {
			return nil, nil
		}
		_ = c.out.Flush() // a failure closes the socket
	}
	replies, refusal := b.proposal.Wait()
	if b.proposal.Behind && refusal != nil && refusal.Code != fsm.TryAgain {
		return nil, nil // accepted, and then dropped
	}
	c.server.Service.Metrics.Wrote(b.submitted)
	return replies, refusal
}

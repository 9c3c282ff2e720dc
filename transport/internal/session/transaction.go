package session

import (
	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/command"
	"github.com/tidelogdb/tidelog/transport/internal/service"
)

// itemOverheadBytes is the memory of a queued command or a watch beside its bytes.
const itemOverheadBytes = 48

// transaction is a connection's watches, and the commands between MULTI and EXEC.
type transaction struct {
	open, aborted bool
	grant         auth.Grant // that the commands were checked against
	watches       []fsm.Watch
	queued        [][]byte
	grows, reads  bool
	needsEntry    bool // one view of the store cannot answer it
	entries       int
	size          int // against the limit on a transaction
	bytes         int // against the server's budget
}

func (c *session) resetTransaction() {
	c.server.memory.Resize(c.tx.bytes, 0)
	c.tx = transaction{}
}

// transact takes the commands that start, fill or end a transaction, and reports
// whether the request was one. They do not wait for earlier writes.
func (c *session) transact(r *command.Request) bool {
	tx := &c.tx
	switch spec := r.Spec; {
	case spec == command.Multi && tx.open:
		c.refuse(fsm.Refuse(fsm.Generic, "MULTI calls can not be nested"))
	case spec == command.Multi:
		tx.open = true
		tx.grant = c.caller.Grant()
		c.status("OK")
	case (spec == command.Exec || spec == command.Discard) && !tx.open:
		c.refuse(fsm.Refuse(fsm.Generic, "%s without MULTI", spec.Name))
	case spec == command.Exec:
		c.exec(r.Command.Once)
	case spec == command.Discard:
		c.resetTransaction()
		c.status("OK")
	case !tx.open:
		return false
	case spec == command.Watch:
		c.refuse(fsm.Refuse(fsm.Generic, "WATCH inside MULTI is not allowed"))
	default:
		if refusal := c.enqueue(r); refusal != nil {
			c.reject(refusal)
		} else {
			c.status("QUEUED")
		}
	}
	return true
}

func (c *session) enqueue(r *command.Request) *fsm.Error {
	tx := &c.tx
	switch {
	case !r.Spec.Queueable:
		return fsm.Refuse(fsm.Generic, "only TLOG commands can be queued, not %s", r.Spec.Name)
	case r.Command.Once.Seq != 0:
		return fsm.Refuse(fsm.Generic, "ONCE goes before EXEC, not before a queued command")
	case r.Behind:
		return fsm.Refuse(fsm.BadCommand, "BEHIND cannot be used under MULTI")
	case tx.aborted:
		return nil
	}
	tx.entries += len(r.Command.Entries)
	if tx.entries > fsm.MaxEntries {
		return fsm.Refuse(fsm.TooBig, "a transaction may have at most %d entries", fsm.MaxEntries)
	}
	size := len(r.Command.Key) + len(r.Command.After)
	for _, e := range r.Command.Entries {
		size += len(e.Value)
	}
	encoded := r.Command.Append(nil)
	if refusal := c.charge(size, cap(encoded)); refusal != nil {
		return refusal
	}
	tx.queued = append(tx.queued, encoded)
	tx.grows = tx.grows || r.Command.Op.Grows()
	tx.reads = tx.reads || r.Spec.Kind == command.Read
	tx.needsEntry = tx.needsEntry || !r.Command.Op.OnView()
	return nil
}

// charge makes room for one more command or watch.
func (c *session) charge(size, memory int) *fsm.Error {
	tx := &c.tx
	switch {
	case tx.size+size > fsm.MaxCommandBytes:
		return fsm.Refuse(fsm.TooBig, "a transaction may have at most %d bytes", fsm.MaxCommandBytes)
	case len(tx.queued)+len(tx.watches) >= fsm.MaxEntries:
		return fsm.Refuse(fsm.TooBig, "a transaction may have at most %d commands and watches", fsm.MaxEntries)
	case !c.server.memory.Resize(tx.bytes, tx.bytes+memory+itemOverheadBytes):
		return fsm.Refuse(fsm.TryAgain, "overloaded: too many large transactions are open")
	}
	tx.size += size
	tx.bytes = tx.bytes + memory + itemOverheadBytes
	return nil
}

func (c *session) exec(once fsm.Once) {
	tx := c.tx
	defer c.resetTransaction()
	switch {
	case c.refusal != nil:
		c.refuse(c.refusal)
	case tx.aborted:
		c.refuse(fsm.Refuse(fsm.ExecAbort, "Transaction discarded because of previous errors."))
	case tx.grant != c.caller.Grant():
		c.refuse(fsm.Refuse(fsm.NoPerm, "the token has changed since MULTI"))
	case !tx.needsEntry && once.Seq == 0: // under ONCE, every replica must remember the reply
		c.execReads(&fsm.Command{Op: fsm.OpExec, Watches: tx.watches, Queued: tx.queued})
	default:
		c.write(&fsm.Command{Op: fsm.OpExec, Watches: tx.watches, Queued: tx.queued, Once: once}, false, tx.grows)
		if tx.reads {
			c.submit()
			c.writes.pending.Wait() // its reply can be large, so only one may wait
			// With nothing sent behind it, the machine can tell it to try again.
			if refusal := c.writes.lastRefusal; refusal != nil && refusal.Code == fsm.TryAgain {
				c.refusal = refusal
				c.writes.lastRefusal = nil
			}
		}
	}
}

// execReads answers from this node's replica, like any other read.
func (c *session) execReads(exec *fsm.Command) {
	if refusal := c.awaitWrites(); refusal != nil {
		c.refuse(refusal)
		return
	}
	reply, err := c.server.Service.ReadTransaction(c.server.ctx, exec, &c.fence, c.out)
	if err != nil {
		c.refuse(service.Refusal(err))
		return
	}
	c.hold([]fsm.Reply{reply})
	defer c.heldSince.Store(0)
	if reply.Replay(c.out) != nil {
		c.socket.Close() // half a reply may be out
	}
}

func (c *session) watch(keys [][]byte) *fsm.Error {
	if refusal := c.server.Service.Pass(&c.fence); refusal != nil {
		return refusal
	}
	for _, key := range keys {
		if len(key) > storage.MaxKeyBytes {
			return fsm.Refuse(fsm.TooBig, "a key has %d bytes, of at most %d", len(key), storage.MaxKeyBytes)
		}
		if refusal := c.charge(len(key), len(key)); refusal != nil {
			return refusal
		}
		w, err := c.server.Service.Node.Machine().Watch(string(key))
		if err != nil {
			return service.Refusal(err)
		}
		c.tx.watches = append(c.tx.watches, w)
	}
	c.out.OK()
	return nil
}

func (c *session) unwatch([][]byte) *fsm.Error {
	c.resetTransaction()
	c.out.OK()
	return nil
}

package fsm

import (
	"cmp"
	"errors"
	"slices"

	"github.com/tidelogdb/tidelog/storage"
)

const (
	// A reply up to smallRepeatBytes is repeated however crowded its entry is.
	smallRepeatBytes = 256
	// maxEntryScans bounds what the changes of RETAIN in one entry may read.
	maxEntryScans = maxStretches
	// keptScratchBytes is the most that an idle applier holds on to.
	keptScratchBytes = 4 << 20
	// Room for so many replies of this size may be set aside before an entry runs.
	maxGuessedReplies = 1024
	usualReplyBytes   = 16
)

// applier runs the commands of one entry after another, reusing its memory.
type applier struct {
	machine *Machine
	batch   *storage.Batch
	out     recorder
	touched []touch // the keys that the entry has changed so far
	dropped []string
	// rules are as the entry has left them so far.
	rules *ruleSet
	// What the entry has taken so far, in bytes of repeated replies and in scans.
	repeated, scans int
	budget          budget

	lastReplies      int
	scratch          []byte
	commands, queued commandDecoder
	entries          []storage.Entry
}

func (a *applier) release() {
	a.out.buf = nil // the replies are the caller's now
	if cap(a.scratch) > keptScratchBytes {
		*a = applier{machine: a.machine}
	}
}

// publish shows readers all that the entry has done so far. The rules go first, so
// that they are never older than a view taken earlier.
func (a *applier) publish() {
	a.machine.rules.Store(a.rules)
	a.batch.Publish()
}

// run makes one transaction of a command. Refusals become its reply.
func (a *applier) run(c *Command) (Reply, error) {
	m := a.machine
	var writer *writer
	limit := MaxCommandBytes
	if c.Once.Seq != 0 {
		var first Reply
		if writer, first = m.writers.admit(c.Once); first != nil {
			return a.repeat(first), nil
		}
		limit = maxOnceReplyBytes
	}
	a.out.begin(limit)
	touched := len(a.touched)
	a.dropped = a.dropped[:0]
	err := a.step(c)
	a.budget.end()
	// A log whose record is damaged reads as missing, and nothing may come of that.
	if failure := a.batch.View().Err(); failure != nil {
		return nil, failure
	}
	if err != nil {
		reply := refusal(err)
		if reply == nil {
			return nil, err
		}
		a.out.refuse(reply)
		a.touched = a.touched[:touched]
		a.dropped = nil
	}
	t := a.endTx()
	for _, key := range a.dropped {
		m.drops.Store(m.drops.Load().with(key, t))
	}
	reply := a.out.end(t)
	// A command that is told to try again has not run.
	if writer != nil && !errors.Is(err, errCrowded) {
		m.writers.remember(writer, c.Once.Seq, slices.Clone(reply))
	}
	return reply, nil
}

// repeat gives a remembered reply again. More of them than ONCE keeps in all means
// that a client sends one seq over and over, and each would be copied to its node.
func (a *applier) repeat(first Reply) Reply {
	a.repeated += len(first)
	if a.repeated > maxOnceBytes && len(first) > smallRepeatBytes {
		return ErrorReply(Refuse(Expired, "that seq has run, and too many repeats of large replies came at once"))
	}
	return first
}

// step runs a command's handler, within the transaction in progress.
func (a *applier) step(c *Command) error {
	if err := a.refuseIfTooNew(c.Op); err != nil {
		return err
	}
	op := &ops[c.Op]
	if op.write != nil {
		recorded := len(a.out.buf)
		err := op.write(a, c)
		if len(a.out.buf) == recorded {
			a.out.OK()
		}
		return err
	}
	if !op.inTx {
		return errNotInTx
	}
	a.out.reads = true
	a.budget.reads = true
	view := a.batch.View()
	err := op.read(query{Command: c, machine: a.machine, view: view, rules: a.rules, present: view.Clock(), out: &a.out, budget: &a.budget})
	return cmp.Or(err, a.out.Err())
}

// errNotInTx is a refusal, and no failure: every replica knows the command, so
// stopping on it would stop them all.
var errNotInTx = Refuse(BadCommand, "only commands on logs can be part of a transaction")

// exec runs a transaction's commands, and undoes them all if one is refused.
func (a *applier) exec(c *Command) error {
	a.budget.enforced = a.machine.Version() >= version2
	if err := a.budget.spend(workOfWatches(c.Watches)); err != nil {
		return err
	}
	if a.machine.anyBroken(a.batch.View(), c.Watches) {
		a.out.NullArray()
		return nil
	}
	a.publish()
	rules := a.rules
	a.out.Array(len(c.Queued))
	for _, encoded := range c.Queued {
		if err := a.execQueued(encoded); err != nil {
			a.batch.Discard()
			a.rules = rules
			return err
		}
	}
	return nil
}

func (a *applier) execQueued(encoded []byte) error {
	c, err := a.queued.decode(encoded)
	if err != nil {
		return err
	}
	if !ops[c.Op].inTx {
		return errNotInTx
	}
	if err := a.budget.spend(ops[c.Op].work); err != nil {
		return err
	}
	if err := a.step(c); err != nil {
		return err
	}
	return a.out.Err()
}

// defaults returns what a log that a write creates starts with.
func (a *applier) defaults(key string) storage.Retention { return a.rules.retentionFor(key) }

func (a *applier) newWriter(c *Command) error {
	if !a.machine.writers.add(c.N, c.Once.Owner) {
		return Refuse(Exists, "that writer id is taken; ask again")
	}
	a.out.Number(c.N)
	return nil
}

// tick has nothing to do: its entry's stamp has moved the clock.
func (a *applier) tick(*Command) error { return nil }

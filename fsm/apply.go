package fsm

import (
	"cmp"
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
	// What the entry has taken so far, in bytes of repeated replies and in scans.
	repeated, scans int

	lastReplies     int
	scratch         []byte
	command, queued Command
	entries         []storage.Entry
}

func (a *applier) release() {
	a.out.buf = nil // the replies are the caller's now
	if cap(a.scratch) > keptScratchBytes {
		*a = applier{machine: a.machine}
	}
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
	if err := a.dispatch(c); err != nil {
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
		m.drops.add(key, t)
	}
	reply := a.out.end(t)
	if writer != nil {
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

func (a *applier) dispatch(c *Command) (err error) {
	switch c.Op {
	case OpExec:
		return a.exec(c)
	case OpNewWriter:
		if !a.machine.writers.add(c.N, c.Once.Owner) {
			return Refuse(Exists, "that writer id is taken; ask again")
		}
		a.out.Number(c.N)
		return nil
	case OpTrimHistory, OpExpireHistory, OpHistoryRetention, OpHistoryMaxBytes:
		err = a.manageHistory(c)
	case OpPin:
		a.batch.Publish()
		err = a.machine.pin(c.N)
	case OpTick:
	default:
		return a.step(c)
	}
	a.out.OK()
	return err
}

// exec runs a transaction's commands, and undoes them all if one is refused.
func (a *applier) exec(c *Command) error {
	for _, w := range c.Watches {
		if a.batch.View().Log(w.Key).Version() != w.Version || w.Version == 0 && a.machine.drops.since(w.Key, w.Since) {
			a.out.NullArray()
			return nil
		}
	}
	a.batch.Publish()
	a.out.Array(len(c.Queued))
	for _, queued := range c.Queued {
		err := a.queued.decode(queued)
		if err == nil {
			err = a.step(&a.queued)
		}
		if err == nil {
			err = a.out.Err()
		}
		if err != nil {
			a.batch.Discard()
			return err
		}
	}
	return nil
}

// step runs a command on a log, within the transaction in progress.
func (a *applier) step(c *Command) (err error) {
	b := a.batch
	view := a.batch.View()
	if c.Op >= OpGet && c.Op <= OpKeys {
		a.out.reads = true
		return cmp.Or(readLog(view, c, view.Clock(), &a.out), a.out.Err())
	}
	log := view.Log(c.Key)
	options := log.Options()
	version := log.Version()
	added := 0
	switch c.Op {
	case OpInsert, OpAdd:
		added, err = a.add(c, &options)
	case OpDeleteRange:
		var within storage.Range
		options = c.boundOptions(log)
		if within, err = c.bounds(&options, view.Clock()); err == nil {
			err = b.DeleteRange(c.Key, within)
		}
	case OpTrimAt:
		var ts storage.Timestamp
		if ts, err = c.From.timestamp(&options, view.Clock()); err == nil {
			err = b.TrimAt(c.Key, ts)
		}
	case OpTrim:
		err = b.Trim(c.Key, c.N)
	case OpCreate:
		err = b.Create(c.Key, c.Options)
	case OpAlter:
		err = a.alter(c, options, version != 0)
	case OpDrop:
		err = b.Drop(c.Key)
		if version != 0 {
			a.dropped = append(a.dropped, c.Key)
		}
	case OpExpect:
		if uint64(version) != c.N {
			err = Refuse(Conflict, "the log is at version %d, not %d", version, c.N)
		}
	default:
		// Every replica knows the command, so stopping on it would stop them all.
		err = Refuse(BadCommand, "only commands on logs can be part of a transaction")
	}
	if err != nil {
		return err
	}
	if view.Log(c.Key).Version() != version {
		a.touched = append(a.touched, touch{c.Key, view.LastTx() + 1})
	}
	if c.Op == OpAdd {
		a.out.Array(2)
		a.out.tx()
		a.out.Number(uint64(added))
	} else {
		a.out.OK()
	}
	return nil
}

func (a *applier) add(c *Command, options *storage.Options) (added int, err error) {
	now := a.batch.View().Clock()
	due := &a.machine.due
	a.entries = slices.Grow(a.entries[:0], len(c.Entries))[:len(c.Entries)]
	for i, e := range c.Entries {
		a.entries[i].Value = e.Value
		if a.entries[i].Timestamp, err = e.Stamp.timestamp(options, now); err != nil {
			return 0, err
		}
	}
	if added, err = a.batch.Add(c.Key, c.TTL, a.entries...); err != nil {
		return 0, err
	}
	ttl := c.TTL
	if ttl == storage.DefaultTTL {
		ttl = options.TTL
	}
	if ttl > 0 {
		at := now + storage.Instant(ttl.Milliseconds())
		due.add(at, at)
	}
	for i := 0; options.Retain > 0 && i < len(a.entries); i++ {
		at := options.Outlives(a.entries[i].Timestamp)
		due.add(at, at)
	}
	return added, nil
}

func (a *applier) alter(c *Command, old storage.Options, exists bool) error {
	o := old
	take(c.Given, GivenUnit, &o.Unit, c.Options.Unit)
	take(c.Given, GivenSigned, &o.Signed, c.Options.Signed)
	take(c.Given, GivenDuplicates, &o.Duplicates, c.Options.Duplicates)
	if exists && o != old {
		return Refuse(BadCommand, "UNIT, SIGNED and DUPLICATES are fixed when a log is created")
	}
	take(c.Given, GivenTTL, &o.TTL, c.Options.TTL)
	take(c.Given, GivenRetain, &o.Retain, c.Options.Retain)
	take(c.Given, GivenMaxLen, &o.MaxLen, c.Options.MaxLen)
	take(c.Given, GivenMaxAhead, &o.MaxAhead, c.Options.MaxAhead)
	if !exists {
		return a.batch.Create(c.Key, o)
	}
	if err := a.batch.Alter(c.Key, o.Retention); err != nil || o.Retain == 0 || o.Retain == old.Retain {
		return err
	}
	scans, err := a.machine.due.addLog(a.batch.View().Log(c.Key), min(maxEntryScans/4, maxEntryScans-a.scans))
	a.scans += scans
	return err
}

func take[T comparable](given, option OptionSet, field *T, value T) {
	if given&option != 0 {
		*field = value
	}
}

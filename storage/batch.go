package storage

import (
	"cmp"
	"fmt"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage/internal/memtable"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// Batch is the store's one writer. Its changes form transactions, which EndTx
// separates, and which readers see together from Publish on.
//
// A method that returns a refusal has changed nothing. After any other error the
// store has failed.
type Batch struct {
	writer *writer
	view   View // of the working layer
	tx     transaction
	stale  bool // readers lack something that the working layer has

	defaults func(key string) Retention

	lastRead atomic.Pointer[logState] // see View
}

// transaction is the one in progress.
type transaction struct {
	changed bool
	entries uint64
	bytes   int
	log     rows.LogID // of the last change in the history record
	ts      Timestamp  // of the last insert in it
}

// Begin returns a Batch, which must be closed. It waits for the last one to be
// closed, and for at most Config.StallTimeout if flushes have fallen behind.
func (s *Store) Begin() (*Batch, error) {
	w := s.writer
	w.mu.Lock()
	var st *state
	err := w.makeRoom()
	if err == nil {
		st, err = s.states.pin(w.batchHealth)
	}
	if err != nil {
		w.mu.Unlock()
		return nil, err
	}
	b := &Batch{writer: w}
	b.view = View{health: w.batchHealth, state: state{head: w.working, sealed: st.sealed, version: st.version}, lastRead: &b.lastRead}
	return b, nil
}

// Update runs write as one transaction at the given time, and publishes it unless
// write fails.
func (s *Store) Update(now Instant, write func(*Batch) error) error {
	b, err := s.Begin()
	if err != nil {
		return err
	}
	defer b.Close()
	b.Advance(now)
	if err := write(b); err != nil {
		return err
	}
	b.Publish()
	return nil
}

// View returns the store as the batch has left it so far. A Log from it is
// valid until the next change, and its values until Discard. It is not to be closed.
func (b *Batch) View() *View { return &b.view }

// Advance ends the transaction and moves the clock forward, never back.
func (b *Batch) Advance(now Instant) {
	b.EndTx()
	head := b.view.head
	if int64(now) > head.Clock {
		head.Clock = min(int64(now), maxClock)
		b.stale = true
	}
}

// maxClock leaves room to add any duration.
const maxClock = 1 << 60

// EndTx ends the transaction, which takes a number if it changed anything, and
// returns the latest number.
func (b *Batch) EndTx() TxID {
	head := b.view.head
	if b.tx.changed {
		head.T = head.NextT()
		head.Skip = 0
		if head.RecordHistory {
			head.tail.End(head.T, head.Clock)
		} else {
			head.OldestT = head.T + 1
		}
		b.tx = transaction{}
	}
	return TxID(head.T)
}

// Publish ends the transaction and shows all changes so far to new views.
func (b *Batch) Publish() {
	b.EndTx()
	if b.stale {
		b.writer.publish()
		b.stale = false
	}
}

// Discard undoes all that was not published.
func (b *Batch) Discard() {
	if b.stale {
		b.writer.revert()
		b.tx = transaction{}
		b.stale = false
	}
}

// Close discards what was not published and lets the next writer in.
func (b *Batch) Close() {
	b.Discard()
	b.view.Close()
	b.writer.mu.Unlock()
}

// nextSeq is the sequence of the next row. A tombstone takes it without using it up.
func (b *Batch) nextSeq() uint64 { return b.view.head.NextT()<<rows.PositionBits | b.tx.entries }

// checkLimits checks the size of a write against the limits on keys and transactions.
func (b *Batch) checkLimits(key string, entries, bytes int) error {
	switch {
	case len(key) > MaxKeyBytes:
		return fmt.Errorf("%w: a key has at most %d bytes", ErrTooBig, MaxKeyBytes)
	case int(b.tx.entries)+entries > MaxTxEntries:
		return fmt.Errorf("%w: a transaction has at most %d entries", ErrTooBig, MaxTxEntries)
	case b.tx.bytes+len(key)+bytes > MaxTxBytes:
		return fmt.Errorf("%w: a transaction has at most %d bytes", ErrTooBig, MaxTxBytes)
	}
	return nil
}

// own returns a log's state in the working layer, as one that may be changed in place.
func (b *Batch) own(l Log) *logState {
	head := b.view.head
	edit := b.writer.edit
	log := l.log
	b.stale = true
	if log.edit != edit {
		switch {
		case head.logs.Get(l.key) == log:
			owned := *log
			owned.rows = log.rows.Fork()
			log = &owned
		case b.lastRead.CompareAndSwap(log, nil): // nobody else has it
			head.stateBytes += int64(logStateBytes + len(log.key))
		default:
			log = &logState{key: l.key.Text, record: log.record, overrides: log.exists()}
			head.stateBytes += int64(logStateBytes + len(log.key))
		}
		log.edit = edit
		head.logs.Set(edit, l.key, log)
	}
	// What comes next may raise oldest, and must not make a stale size look right.
	if !log.sizeHolds(b.view.Clock()) {
		log.sizeUntil = 0
	}
	return log
}

// touch is own for a change that readers can see: it also sets the log's version.
func (b *Batch) touch(l Log) *logState {
	log := b.own(l)
	log.version = TxID(b.view.head.NextT())
	return log
}

// SetDefaults makes Add and TrimAt give a log that they create the retention that
// defaults returns for its key. It holds until the batch is closed.
func (b *Batch) SetDefaults(defaults func(key string) Retention) { b.defaults = defaults }

// optionsFor returns the options of a log, or those that a write would create it with.
func (b *Batch) optionsFor(l Log) (Options, error) {
	if l.err != nil || l.log.exists() || b.defaults == nil {
		return l.log.options, l.err
	}
	options := Options{Retention: b.defaults(l.key.Text)}
	return options, options.validate()
}

func (b *Batch) create(l Log, options Options) *logState {
	head := b.view.head
	head.LastLog++
	head.Logs++
	log := b.own(l)
	log.record = newRecord(head.LastLog, options)
	log.version = TxID(head.NextT())
	log.newRules = true
	head.setName(b.writer.edit, log.key, true)
	b.recordChange(log, &Change{Kind: Created, Key: log.key, Options: options})
	return log
}

// Create makes a log. It does nothing if one exists with the same options.
func (b *Batch) Create(key string, options Options) error {
	if err := b.checkOptions(key, &options); err != nil {
		return err
	}
	switch l := b.view.Log(key); {
	case l.err != nil:
		return l.err
	case !l.log.exists():
		b.create(l, options)
	case l.log.options != options:
		return ErrExists
	}
	return nil
}

func (b *Batch) checkOptions(key string, options *Options) error {
	if err := options.validate(); err != nil {
		return err
	}
	return b.checkLimits(key, 0, 0)
}

// Alter sets a log's retention and applies it at once. It creates a missing log.
func (b *Batch) Alter(key string, retention Retention) error {
	l := b.view.Log(key)
	options := l.log.options
	options.Retention = retention
	if l.err == nil && !l.log.exists() {
		return b.Create(key, options)
	}
	if err := cmp.Or(l.err, b.checkOptions(key, &options)); err != nil || options == l.log.options {
		return err
	}
	l.log = b.touch(l)
	l.log.rules = rules{options: options, cutoff: l.log.cutoffAt(b.view.Clock())}
	l.log.newRules = true
	b.recordChange(l.log, &Change{Kind: Altered, Key: key, Options: options})
	return b.applyMaxLen(l)
}

// Drop removes a log with its cutoff and options.
func (b *Batch) Drop(key string) error {
	if err := b.checkLimits(key, 0, 0); err != nil {
		return err
	}
	l := b.view.Log(key)
	if !l.log.exists() {
		return l.err
	}
	head := b.view.head
	log := b.own(l)
	b.recordChange(log, &Change{Kind: Dropped, Key: key})
	if log.id <= head.start.LastLog {
		head.dropped = append(head.dropped, log.id)
	}
	log.record = record{}
	log.rows = memtable.Log{}
	head.setName(b.writer.edit, log.key, false)
	head.Logs--
	return nil
}

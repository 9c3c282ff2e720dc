package storage

import (
	"fmt"
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// recordBytes is roughly what a changed log adds to the working layer.
const recordBytes = 160

// Batch is the store's one writer. Its changes form transactions, which EndTx
// separates, and which readers see together from Publish on.
//
// A method that returns a refusal has changed nothing. After any other error the
// store has failed.
type Batch struct {
	store *Store
	view  View // of the working layer
	tx    transaction
	stale bool // readers lack something that the working layer has

	defaults func(key string) Retention

	matching []rows.Source // findEqual's memory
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
	s.writeMu.Lock()
	err := s.makeRoom()
	if err != nil {
		s.writeMu.Unlock()
		return nil, err
	}
	st := s.pin()
	working := state{head: s.working, sealed: st.sealed, version: st.version}
	return &Batch{store: s, view: View{store: s, state: working}}, nil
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

func (s *Store) makeRoom() error {
	if err := s.Err(); err != nil || s.working.bytes() < s.config.MemtableBytes {
		return err
	}
	var timeout <-chan time.Time
	for {
		st, stateChanged := s.watch()
		switch {
		case len(st.sealed) < maxSealed:
			s.seal(sealedLayer{})
			return nil
		case !s.running.Load():
			if _, err := s.flushOldest(); err != nil {
				return err
			}
			continue
		case timeout == nil:
			s.stalls.Add(1)
			timeout = time.After(s.config.StallTimeout)
		}
		select {
		case <-stateChanged:
		case <-s.failed:
			return s.failure
		case <-timeout:
			return ErrStalled
		}
	}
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
		head.T++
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
		head := b.store.freeze()
		b.store.swap(func(st *state) { st.head = head })
		b.stale = false
	}
}

// Discard undoes all that was not published.
func (b *Batch) Discard() {
	if b.stale {
		s := b.store
		published := *s.state.Load().head // fork writes to its receiver
		s.working = published.fork()
		s.edit++
		b.view.head = s.working
		b.tx = transaction{}
		b.stale = false
	}
}

// Close discards what was not published and lets the next writer in.
func (b *Batch) Close() {
	b.Discard()
	b.view.version.unref()
	b.store.writeMu.Unlock()
}

// nextSeq is the sequence of the next row. A tombstone takes it without using it up.
func (b *Batch) nextSeq() uint64 { return (b.view.head.T+1)<<positionBits | b.tx.entries }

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

// mutableRecord returns the log's record as one that may be changed in place.
func (b *Batch) mutableRecord(key string, r *record) *record {
	head := b.view.head
	if r.edit != b.store.edit {
		owned := *r
		r = &owned
		owned.edit = b.store.edit
		head.logs.Set(key, r)
	}
	if r.epoch != head.epoch {
		r.epoch = head.epoch
		b.markDirty(key)
	}
	b.stale = true
	return r
}

func (b *Batch) markDirty(key string) {
	head := b.view.head
	head.dirty = append(head.dirty, key)
	head.dirtyBytes += int64(recordBytes + len(key))
}

// touch is mutableRecord for a change that readers can see: it also sets the log's version.
func (b *Batch) touch(key string, r *record) *record {
	r = b.mutableRecord(key, r)
	r.version = TxID(b.view.head.T + 1)
	return r
}

// SetDefaults makes Add and TrimAt give a log that they create the retention that
// defaults returns for its key. It holds until the batch is closed.
func (b *Batch) SetDefaults(defaults func(key string) Retention) { b.defaults = defaults }

// optionsFor returns the options of a log, or those that a write would create it with.
func (b *Batch) optionsFor(key string, r *record) (Options, error) {
	if r != missing || b.defaults == nil {
		return r.options, nil
	}
	options := Options{Retention: b.defaults(key)}
	return options, options.validate()
}

func (b *Batch) create(key string, options Options) *record {
	head := b.view.head
	head.LastLog++
	r := b.touch(key, &record{id: head.LastLog, options: options})
	b.recordChange(r, &Change{Kind: Created, Key: key, Options: options})
	return r
}

// Create makes a log. It does nothing if one exists with the same options.
func (b *Batch) Create(key string, options Options) error {
	if err := b.checkOptions(key, &options); err != nil {
		return err
	}
	switch r := lookup(b.view.head.logs, key); {
	case r == missing:
		b.create(key, options)
	case r.options != options:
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
	r := lookup(b.view.head.logs, key)
	options := r.options
	options.Retention = retention
	if r == missing {
		return b.Create(key, options)
	}
	if err := b.checkOptions(key, &options); err != nil || options == r.options {
		return err
	}
	r = b.touch(key, r)
	r.cutoff = r.cutoffAt(b.view.Clock())
	r.options = options
	b.recordChange(r, &Change{Kind: Altered, Key: key, Options: options})
	return b.applyMaxLen(key, r)
}

// Drop removes a log with its cutoff and options.
func (b *Batch) Drop(key string) error {
	if err := b.checkLimits(key, 0, 0); err != nil {
		return err
	}
	if r, ok := b.view.head.logs.Delete(key); ok {
		b.markDirty(key)
		b.recordChange(r, &Change{Kind: Dropped, Key: key})
	}
	return nil
}

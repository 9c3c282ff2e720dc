package storage

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

const (
	// fullDiskPause is the wait before work that found no space is tried again.
	fullDiskPause = time.Second
	// l0StallFactor times L0Limit segments hold up flushes, and so writers.
	l0StallFactor = 4
)

// maintenance is the state of the background work. One goroutine flushes, one
// compacts, and one keeps L0 short while a compaction is long.
type maintenance struct {
	compacting, merging sync.Mutex
	claims              claims
	interrupts          atomic.Int32 // compactions give up while this is positive
	starved             atomic.Bool  // the last compaction found no space

	checkDue, periodicDue atomic.Bool
	checked               weak.Pointer[version] // the last whose debt was measured; under compacting

	lifecycle sync.Mutex
	running   atomic.Bool
	stop      context.CancelFunc
	workers   sync.WaitGroup
}

// Start begins flushing and compacting in the background.
func (s *Store) Start() {
	s.lifecycle.Lock()
	defer s.lifecycle.Unlock()
	if s.running.Swap(true) {
		return
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	wake := make(chan struct{}, 1)
	s.workers.Go(func() { s.keepTime(ctx, wake) })
	s.workers.Go(func() { s.work(ctx, nil, s.flushUnlessCrowded) })
	s.workers.Go(func() { s.work(ctx, wake, s.compactOnce) })
	s.workers.Go(func() {
		s.work(ctx, nil, func() (bool, error) {
			s.merging.Lock()
			defer s.merging.Unlock()
			return eachClass(s.relieveL0)
		})
	})
}

// Stop ends what Start began, abandoning any compaction, and waits for it.
func (s *Store) Stop() {
	s.lifecycle.Lock()
	defer s.lifecycle.Unlock()
	if s.running.Swap(false) {
		s.interrupts.Add(1)
		s.stop()
		s.shift() // a stalled writer, which may be a compaction, now flushes by itself
		s.workers.Wait()
		s.interrupts.Add(-1)
	}
}

// Step does one flush or compaction that is due, as if Config.CheckInterval had
// passed, and reports whether there was any.
func (s *Store) Step() (bool, error) {
	if did, err := s.flushOldest(); did || err != nil {
		return did, err
	}
	s.checkDue.Store(true)
	did, err := s.compactOnce()
	return did, s.judge(err)
}

// Compact flushes, moves everything into L1 and rewrites it, so that no file of
// the store holds an entry or a key that was gone when Compact was called.
func (s *Store) Compact() error {
	if err := s.flush(true); err != nil {
		return err
	}
	s.compacting.Lock()
	defer s.compacting.Unlock()
	s.merging.Lock()
	defer s.merging.Unlock()
	if err := s.judge(s.fullPass(anyPrice, everyFile)); err != nil {
		return err
	}
	return s.Flush()
}

func (s *Store) keepTime(ctx context.Context, wake chan<- struct{}) {
	check := time.NewTicker(s.config.CheckInterval)
	periodic := time.NewTicker(s.config.PeriodicInterval)
	defer check.Stop()
	defer periodic.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-periodic.C:
			s.periodicDue.Store(true)
		case <-check.C:
			s.sealIfIdle()
			s.checkDue.Store(true)
		}
		select {
		case wake <- struct{}{}:
		default:
		}
	}
}

// sealIfIdle gets deletes and the clock flushed, for compaction sees nothing else.
// A store that flushed since the last check needs no help.
func (s *Store) sealIfIdle() {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.epoch == s.checkedEpoch && s.unflushed() && len(s.state.Load().sealed) == 0 {
		s.seal(sealedLayer{})
	}
	s.checkedEpoch = s.epoch
}

// work repeats a job while it finds something to do, and then waits for a change.
func (s *Store) work(ctx context.Context, wake <-chan struct{}, job func() (bool, error)) {
	for ctx.Err() == nil && s.Err() == nil {
		_, shifted := s.watch()
		did, err := job()
		var retry <-chan time.Time
		switch {
		case s.judge(err) != nil:
			if vfs.IsFull(err) && !s.starved.Swap(true) {
				s.config.Logger.Warn("no space to flush or compact; retrying", "error", err)
				s.shift() // see flushUnlessCrowded
			}
			shifted = nil
			retry = time.After(fullDiskPause)
		case did:
			continue
		}
		select {
		case <-ctx.Done():
		case <-shifted:
		case <-wake:
		case <-retry:
		}
	}
}

// judge fails the store for an error that trying again cannot cure, and returns it.
func (s *Store) judge(err error) error {
	if vfs.IsFull(err) || errors.Is(err, errInterrupted) || errors.Is(err, ErrStalled) || errors.Is(err, ErrClosed) {
		return err
	}
	return s.fail(err)
}

func (s *Store) flushUnlessCrowded() (bool, error) {
	// Without space, the flush of a delete may be what lets compaction go on.
	if s.state.Load().version.deepestL0() >= l0StallFactor*s.config.L0Limit && !s.starved.Load() {
		return false, nil
	}
	return s.flushOldest()
}

// withVersion pins the files alone: a long compaction must keep no memtable alive.
func (s *Store) withVersion(use func(*version) error) error {
	view, err := s.View()
	if err != nil {
		return err
	}
	v := view.version
	defer v.unref()
	return use(v)
}

func (s *Store) compactOnce() (did bool, err error) {
	s.compacting.Lock()
	defer s.compacting.Unlock()
	defer func() {
		if did && err == nil {
			s.starved.Store(false)
		}
	}()
	// Debt comes first: it frees space, which the others need.
	if v := weak.Make(s.state.Load().version); s.checkDue.Load() && v != s.checked {
		s.checkDue.Store(false)
		if did, err = s.payDebt(); did || err != nil {
			return did, err
		}
		s.checked = v
	}
	if did, err = eachClass(s.drainL0); did || err != nil {
		return did, err
	}
	if s.periodicDue.Swap(false) {
		return true, s.fullPass(periodicPrice, s.holdsDead)
	}
	return eachClass(s.packL1)
}

func (s *Store) payDebt() (bool, error) {
	did, err := s.reclaim(manifest.FileNumber(s.lastFile.Load()), s.indebted)
	if err != nil {
		return did, err
	}
	left, err := s.pruneTombstones()
	if left > maxTombstones {
		s.periodicDue.Store(true)
	}
	return did, err
}

// fullPass sweeps all of L0 that is worth the price, and then rewrites the older
// files that the verdict picks.
func (s *Store) fullPass(limit price, rewrite verdict) error {
	upTo := manifest.FileNumber(s.lastFile.Load())
	_, err := eachClass(func(class int) (bool, error) {
		inputs, release := s.claim(class, atLeast(1))
		defer release()
		if len(inputs) == 0 {
			return false, nil
		}
		if pays, err := s.sweepPays(inputs, limit); !pays {
			return false, err
		}
		return false, s.sweep(inputs, limit)
	})
	if err == nil {
		_, err = s.reclaim(upTo, rewrite)
	}
	if err == nil {
		_, err = s.pruneTombstones()
	}
	return err
}

// exclude stops all other work on the store until the result is called.
func (s *Store) exclude() (resume func()) {
	s.interrupts.Add(1)
	locks := []*sync.Mutex{&s.compacting, &s.merging, &s.writing, &s.flushing}
	for _, lock := range locks {
		lock.Lock()
	}
	s.interrupts.Add(-1)
	return func() {
		for _, lock := range locks {
			lock.Unlock()
		}
	}
}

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
	compactMu, mergeMu sync.Mutex
	claims             claims
	interrupts         atomic.Int32 // compactions give up while this is positive
	outOfSpace         atomic.Bool  // the last compaction found no space

	checkDue, periodicDue atomic.Bool
	checked               weak.Pointer[version] // the last whose debt was measured; guarded by compactMu

	lifecycleMu sync.Mutex
	running     atomic.Bool
	stop        context.CancelFunc
	workers     sync.WaitGroup
}

// Start begins flushing and compacting in the background.
func (s *Store) Start() {
	s.lifecycleMu.Lock()
	defer s.lifecycleMu.Unlock()
	if s.running.Swap(true) {
		return
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	wake := make(chan struct{}, 1)
	s.workers.Go(func() { s.runTickers(ctx, wake) })
	s.workers.Go(func() { s.runWorker(ctx, nil, s.flushUnlessL0Stalls) })
	s.workers.Go(func() { s.runWorker(ctx, wake, s.compactOnce) })
	s.workers.Go(func() {
		s.runWorker(ctx, nil, func() (bool, error) {
			s.mergeMu.Lock()
			defer s.mergeMu.Unlock()
			return eachClass(s.compactIntraL0)
		})
	})
}

// Stop ends what Start began, abandoning any compaction, and waits for it.
func (s *Store) Stop() {
	s.lifecycleMu.Lock()
	defer s.lifecycleMu.Unlock()
	if s.running.Swap(false) {
		s.interrupts.Add(1)
		s.stop()
		s.notify() // a stalled writer, which may be a compaction, now flushes by itself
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
	return did, s.failIfFatal(err)
}

// Compact flushes, moves everything into L1 and rewrites it, so that no file of
// the store holds an entry or a key that was gone when Compact was called.
func (s *Store) Compact() error {
	if err := s.flush(true); err != nil {
		return err
	}
	s.compactMu.Lock()
	defer s.compactMu.Unlock()
	s.mergeMu.Lock()
	defer s.mergeMu.Unlock()
	if err := s.fullPass(anyRatio, everyFile); err != nil {
		return s.failIfFatal(err)
	}
	return s.Flush()
}

func (s *Store) runTickers(ctx context.Context, wake chan<- struct{}) {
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

// sealIfIdle gets deletes and the clock flushed, since compaction sees only flushed state.
// A store that flushed since the last check needs no help.
func (s *Store) sealIfIdle() {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.epoch == s.checkedEpoch && s.unflushed() && len(s.state.Load().sealed) == 0 {
		s.seal(sealedLayer{})
	}
	s.checkedEpoch = s.epoch
}

// runWorker repeats a job while it finds something to do, and then waits for a change.
func (s *Store) runWorker(ctx context.Context, wake <-chan struct{}, job func() (bool, error)) {
	for ctx.Err() == nil && s.Err() == nil {
		_, stateChanged := s.watch()
		did, err := job()
		var retry <-chan time.Time
		switch {
		case s.failIfFatal(err) != nil:
			if vfs.IsFull(err) && !s.outOfSpace.Swap(true) {
				s.config.Logger.Warn("no space to flush or compact; retrying", "error", err)
				s.notify() // see flushUnlessL0Stalls
			}
			stateChanged = nil
			retry = time.After(fullDiskPause)
		case did:
			continue
		}
		select {
		case <-ctx.Done():
		case <-stateChanged:
		case <-wake:
		case <-retry:
		}
	}
}

// failIfFatal fails the store for an error that a retry cannot fix, and returns it.
func (s *Store) failIfFatal(err error) error {
	if vfs.IsFull(err) || errors.Is(err, errInterrupted) || errors.Is(err, ErrStalled) || errors.Is(err, ErrClosed) {
		return err
	}
	return s.fail(err)
}

func (s *Store) flushUnlessL0Stalls() (bool, error) {
	// Without space, the flush of a delete may be what lets compaction go on.
	if s.state.Load().version.deepestL0() >= l0StallFactor*s.config.L0Limit && !s.outOfSpace.Load() {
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
	s.compactMu.Lock()
	defer s.compactMu.Unlock()
	defer func() {
		if did && err == nil {
			s.outOfSpace.Store(false)
		}
	}()
	// Reclaiming comes first: it frees space, which the other compactions need.
	v := weak.Make(s.state.Load().version)
	if s.checkDue.Load() && v != s.checked {
		s.checkDue.Store(false)
		if did, err = s.reclaimDeadSpace(); did || err != nil {
			return did, err
		}
		s.checked = v
	}
	if did, err = eachClass(s.compactL0); did || err != nil {
		return did, err
	}
	if s.periodicDue.Swap(false) {
		return true, s.fullPass(periodicRatio, s.holdsDead)
	}
	return eachClass(s.packL1)
}

// reclaimDeadSpace rewrites the files whose share of dead bytes has reached Config.DeleteDebt.
func (s *Store) reclaimDeadSpace() (bool, error) {
	did, err := s.reclaim(manifest.FileNumber(s.lastFile.Load()), s.exceedsDeleteDebt)
	if err != nil {
		return did, err
	}
	left, err := s.pruneTombstones()
	if left > maxTombstones {
		s.periodicDue.Store(true)
	}
	return did, err
}

// fullPass sweeps as much of L0 as the limit allows, and then rewrites the older
// files that rewrite selects.
func (s *Store) fullPass(limit rewriteRatio, rewrite rewritePredicate) error {
	upTo := manifest.FileNumber(s.lastFile.Load())
	_, err := eachClass(func(class int) (bool, error) {
		inputs, release := s.claim(class, atLeast(1))
		defer release()
		if len(inputs) == 0 {
			return false, nil
		}
		if worthwhile, err := s.sweepIsWorthwhile(inputs, limit); !worthwhile {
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

// pauseAll stops all other work on the store until the result is called.
func (s *Store) pauseAll() (resume func()) {
	s.interrupts.Add(1)
	locks := []*sync.Mutex{&s.compactMu, &s.mergeMu, &s.writeMu, &s.flushMu}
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

package storage

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/compaction"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

const (
	// fullDiskPause is the wait before work that found no space is tried again.
	fullDiskPause = time.Second
	// l0StallFactor times L0Limit runs hold up flushes, and so writers.
	l0StallFactor = 4
	// A store is idle after a tick in which it took less than a part of a memtable.
	usualTick        = 2 * time.Second
	idleMemtablePart = 64
	// Reads keep a store busy after a tick in which they loaded so many blocks.
	busyCacheMisses = 1000
)

// maintenance runs the background work: one goroutine for flushes, one for each of
// the compactor's lanes, and one that keeps time.
type maintenance struct {
	config    *Config
	health    *health
	states    *states
	writer    *writer
	flusher   *flusher
	compactor *compaction.Compactor
	cache     *cache.Cache

	checkDue        atomic.Bool
	checkAfterFlush atomic.Bool // of the layer that the last check sealed
	level0Full      atomic.Bool // its last merge found no space
	flushFull       atomic.Bool // likewise

	mu      sync.Mutex
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

func (m *maintenance) start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.writer.background.Swap(true) {
		return
	}
	var ctx context.Context
	ctx, m.cancel = context.WithCancel(context.Background())
	m.workers.Go(func() { m.keepTime(ctx) })
	m.workers.Go(func() { m.repeat(ctx, m.flushUnlessL0Stalls, &m.flushFull) })
	m.workers.Go(func() { m.repeat(ctx, m.compactor.Level0, &m.level0Full) })
}

func (m *maintenance) stop() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.writer.background.Swap(false) {
		return
	}
	defer m.compactor.Interrupt()()
	m.cancel()
	m.states.notify() // a stalled writer, which may be a compaction, now flushes by itself
	m.workers.Wait()
	m.compactor.SetIdle(false)
}

func (m *maintenance) step() (did bool, err error) {
	survey := func() (bool, error) { return false, m.compactor.Survey() }
	for _, job := range []func() (bool, error){m.flusher.flushOldest, survey, m.compactor.Level0, m.compactor.Level1, m.compactor.Side} {
		if did, err = job(); did || err != nil {
			break
		}
	}
	return did, m.health.failIfFatal(err)
}

// keepTime starts the lanes that no writer waits for, tells the compactor how busy the
// store is, and starts a check at each CheckInterval.
func (m *maintenance) keepTime(ctx context.Context) {
	ticksPerCheck := max(m.config.CheckInterval/usualTick, 1)
	ticker := time.NewTicker(m.config.CheckInterval / ticksPerCheck)
	defer ticker.Stop()
	var epoch uint64
	var bytes, misses int64
	for tick := time.Duration(1); ; tick++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if tick == 1 { // until then, a caller that is starting has the disk to itself
			m.workers.Go(func() { m.repeat(ctx, m.surveyAndCompactLevel1, new(atomic.Bool)) })
			m.workers.Go(func() { m.repeat(ctx, m.compactor.Side, new(atomic.Bool)) })
		}
		st := m.states.load()
		idle := len(st.sealed) == 0 && st.head.epoch == epoch && st.head.bytes()-bytes <= m.config.MemtableBytes/idleMemtablePart
		epoch = st.head.epoch
		bytes = st.head.bytes()
		m.compactor.SetReading(m.cache.Misses()-misses >= busyCacheMisses)
		misses = m.cache.Misses()
		wake := m.compactor.SetIdle(idle)
		if tick%ticksPerCheck == 0 {
			m.checkAfterFlush.Store(m.writer.sealIfIdle())
			m.checkDue.Store(true)
			wake = true
		}
		if wake {
			m.states.notify()
		}
	}
}

// repeat runs a job while it finds something to do, and then waits for a change. full is
// set while the job finds no space.
func (m *maintenance) repeat(ctx context.Context, job func() (bool, error), full *atomic.Bool) {
	for ctx.Err() == nil && m.health.err() == nil {
		_, stateChanged := m.states.watch()
		did, err := job()
		wasFull := full.Swap(vfs.IsFull(err))
		var retry <-chan time.Time
		switch {
		case m.health.failIfFatal(err) != nil:
			if vfs.IsFull(err) && !wasFull {
				m.config.Logger.Warn("no space to flush or compact; retrying", "error", err)
				m.states.notify() // see flushUnlessL0Stalls
			}
			stateChanged = nil
			retry = time.After(fullDiskPause)
		case did:
			continue
		}
		select {
		case <-ctx.Done():
		case <-stateChanged:
		case <-retry:
		}
	}
}

func (m *maintenance) flushUnlessL0Stalls() (bool, error) {
	// Without space, the flush of a delete may be what lets compaction go on. An old
	// directory needs its flush before there is any compaction.
	v := m.states.load().version
	if v.RunsAt(0) >= l0StallFactor*m.config.L0Limit && !m.level0Full.Load() && !v.OldDirectory() {
		return false, nil
	}
	return m.flusher.flushOldest()
}

func (m *maintenance) surveyAndCompactLevel1() (bool, error) {
	flushed := len(m.states.load().sealed) == 0 && m.checkAfterFlush.Swap(false)
	if m.checkDue.Swap(false) || flushed {
		if err := m.compactor.Survey(); err != nil {
			return false, err
		}
		m.states.notify() // level 0 goes by the survey too
	}
	return m.compactor.Level1()
}

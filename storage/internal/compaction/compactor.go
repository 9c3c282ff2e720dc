// Package compaction merges runs, frees the space of dead rows, and keeps the directory
// and the history in shape. It sees flushed state only, so no file is ahead of its manifest.
//
// Its work falls into three lanes that touch different files, and so can run side by
// side: level 0, level 1, and the directory with the history.
package compaction

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/plan"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// ErrInterrupted is the error of work that was told to give up. It has changed nothing.
var ErrInterrupted = errors.New("compaction was interrupted")

// Env is what a Compactor needs.
type Env struct {
	plan.Settings
	PageBytes       int
	CompactionSpans int

	// Now is the machine's clock, by which files age.
	Now   func() time.Time
	Files *fileset.Set
	// Logs returns a new cursor over the logs of a version.
	Logs func(*fileset.Version) Logs
	// HasFilter says that Logs.Keep may refuse a row.
	HasFilter bool
	KeysOf    history.KeysOf
	// RemoveTombstones is given those that no longer cover any row.
	RemoveTombstones func([]rows.Tombstone) error
}

// Logs says what compaction must know of one log after another.
type Logs interface {
	// Seek moves to a log, and reports whether it exists.
	Seek(rows.LogID) (bool, error)
	// Cutoff is as of the version's clock.
	Cutoff() uint64
	// Outlives returns when the cutoff will pass a timestamp by itself, or rows.Never.
	Outlives(ts uint64) int64
	// Distinct reports whether inserts look for an equal entry.
	Distinct() bool
	// WindowEnd returns the last timestamp of the window that holds ts.
	WindowEnd(ts uint64) uint64
	// Keep asks the compaction filter.
	Keep(*rows.Row) bool
}

// Compactor compacts one store. Its methods do at most one job of their lane at a
// time, and report whether there was any.
type Compactor struct {
	env Env

	// The lanes, in the order in which their locks nest.
	level1, level0, side sync.Mutex
	interrupts           atomic.Int32 // work gives up while this is positive

	mergedLast bool                   // guarded by level1
	survey     atomic.Pointer[survey] // replaced only under level1
	idle       atomic.Bool
	reading    atomic.Bool
	awaited    atomic.Int32 // calls of CompactSegments

	steps, bytesWritten atomic.Int64
}

// New returns a compactor that does nothing unasked.
func New(env Env) *Compactor {
	c := &Compactor{env: env}
	c.survey.Store(new(survey))
	return c
}

// Steps returns the number of changes that it has made to the segments.
func (c *Compactor) Steps() int64 { return c.steps.Load() }

// BytesWritten returns the size of all segments that its writers have finished.
func (c *Compactor) BytesWritten() int64 { return c.bytesWritten.Load() }

// SetIdle says whether next to nothing was written lately, and reports whether that is news.
func (c *Compactor) SetIdle(idle bool) bool { return c.idle.Swap(idle) != idle }

// SetReading says whether reads have lately had to decode many blocks.
func (c *Compactor) SetReading(reading bool) { c.reading.Store(reading) }

func (c *Compactor) yields() bool { return c.reading.Load() && c.idle.Load() && c.awaited.Load() == 0 }

// Interrupt makes all work give up until the result is called.
func (c *Compactor) Interrupt() (resume func()) {
	c.interrupts.Add(1)
	return func() { c.interrupts.Add(-1) }
}

func (c *Compactor) now() int64 { return c.env.Now().UnixMilli() }

func (c *Compactor) interrupted() error {
	if c.interrupts.Load() > 0 {
		return ErrInterrupted
	}
	return nil
}

// Pause ends all work, and keeps any from starting until the result is called.
func (c *Compactor) Pause() (resume func()) {
	defer c.Interrupt()()
	c.level1.Lock()
	c.level0.Lock()
	c.side.Lock()
	return func() {
		c.side.Unlock()
		c.level0.Unlock()
		c.level1.Unlock()
	}
}

// withVersion waits with all work until a flush has written the directory in this format.
func (c *Compactor) withVersion(work func(*fileset.Version) (bool, error)) (bool, error) {
	v, err := c.env.Files.Pin()
	if err != nil {
		return false, err
	}
	defer v.Release()
	if v.OldDirectory() {
		return false, nil
	}
	return work(v)
}

// state is what the planner needs for the lane of a level.
func (c *Compactor) state(v *fileset.Version, level int, now int64) plan.State {
	s := c.survey.Load()
	return plan.State{Manifest: &v.Manifest, Estimates: s.estimates(v, level), Tombstones: s.covering, Now: now, Idle: c.idle.Load()}
}

// Level0 merges flushed runs into level 1.
func (c *Compactor) Level0() (bool, error) {
	c.level0.Lock()
	defer c.level0.Unlock()
	return c.withVersion(func(v *fileset.Version) (bool, error) {
		merge, due := c.env.Level0(c.state(v, 0, c.now()))
		if !due {
			return false, nil
		}
		return true, c.merge(v, merge)
	})
}

// Level1 merges or rewrites within level 1.
func (c *Compactor) Level1() (bool, error) {
	c.level1.Lock()
	defer c.level1.Unlock()
	now := c.now()
	// Finding a segment clean is no job to report, or a short interval would never leave none.
	for {
		var clean bool
		did, err := c.withVersion(func(v *fileset.Version) (_ bool, err error) {
			st := c.state(v, 1, now)
			st.MergedLast = c.mergedLast
			switch job := c.env.Level1(st).(type) {
			case plan.Merge:
				c.mergedLast = true
				return true, c.merge(v, job)
			case plan.Rewrite:
				c.mergedLast = false
				clean, err = c.rewrite(v, job, now)
				return true, err
			}
			return false, nil
		})
		if !clean || err != nil {
			return did, err
		}
	}
}

// Side merges files of the directory, or repacks one of the history.
func (c *Compactor) Side() (bool, error) {
	c.side.Lock()
	defer c.side.Unlock()
	return c.withVersion(func(v *fileset.Version) (bool, error) {
		st := plan.State{Manifest: &v.Manifest, Now: c.now(), Idle: c.idle.Load()}
		if did, err := c.mergeDirectoryIfDue(v, st); did {
			return true, err
		}
		if i := c.env.History(st); i >= 0 {
			return true, c.repackHistory(v, i)
		}
		return false, nil
	})
}

// Survey estimates anew how much of each segment is dead, and has the tombstones removed
// that cover nothing. It belongs to the lane of level 1.
func (c *Compactor) Survey() error {
	c.level1.Lock()
	defer c.level1.Unlock()
	return c.surveyLocked()
}

func (c *Compactor) surveyLocked() error {
	var obsolete []rows.Tombstone
	_, err := c.withVersion(func(v *fileset.Version) (bool, error) {
		s, err := c.survey.Load().next(v, c.newSieve(v))
		if err == nil {
			c.survey.Store(s)
			obsolete = s.obsolete
		}
		return true, err
	})
	if err != nil || len(obsolete) == 0 {
		return err
	}
	return c.env.RemoveTombstones(obsolete)
}

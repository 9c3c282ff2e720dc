package storage

import (
	"math"

	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	// tombstoneBytes counts towards the memtable, so that deletes alone seal it too.
	tombstoneBytes = 256
	// walkEntries is the most entries that Trim scans. Past that, it searches by counting.
	walkEntries = 2048
)

// DeleteRange removes the entries that are in the range now, in a time that does
// not depend on their number.
func (b *Batch) DeleteRange(key string, within Range) error {
	if err := b.checkLimits(key, 0, 0); err != nil {
		return err
	}
	log := b.view.Log(key)
	interval := log.record.options.interval(within)
	if _, found, err := log.nth(interval, false, 0); !found {
		return err
	}
	r := b.touch(key, log.record)
	r.tombstones = r.tombstones.With(rows.Tombstone{Interval: interval, Seq: b.nextSeq()})
	b.view.head.dirtyBytes += tombstoneBytes
	b.recordChange(r, &Change{Kind: RangeDeleted, Key: key, Range: within})
	return nil
}

// TrimAt raises the cutoff to ts, and creates a missing log to do so.
func (b *Batch) TrimAt(key string, ts Timestamp) error {
	r := lookup(b.view.head.logs, key)
	options, err := b.optionsFor(key, r)
	if err != nil {
		return err
	}
	rank := options.rank(ts)
	if err := b.checkLimits(key, 0, 0); err != nil {
		return err
	}
	if err := b.checkAhead(&options, rank); err != nil {
		return err
	}
	if r == missing && rank > 0 {
		r = b.create(key, options)
	}
	b.raiseCutoff(key, r, rank)
	return nil
}

func (b *Batch) raiseCutoff(key string, r *record, rank uint64) {
	if rank <= r.cutoffAt(b.view.Clock()) {
		return
	}
	r = b.touch(key, r)
	r.cutoff = rank
	b.recordChange(r, &Change{Kind: CutoffRaised, Key: key, Entry: Entry{Timestamp: r.options.timestamp(rank)}})
}

// Trim raises the cutoff to the timestamp of the nth newest entry, if there is
// one, so entries that tie with it stay. With n = 0 it clears the log.
func (b *Batch) Trim(key string, n uint64) error {
	if err := b.checkLimits(key, 0, 0); err != nil {
		return err
	}
	log := b.view.Log(key)
	rank, found, err := log.nthNewest(max(n, 1))
	switch {
	case !found:
		return err
	case n > 0:
		b.raiseCutoff(key, log.record, rank)
	case rank < math.MaxUint64:
		b.raiseCutoff(key, log.record, rank+1)
	default: // the cutoff cannot pass the largest timestamp
		b.raiseCutoff(key, log.record, rank)
		return b.DeleteRange(key, Range{From: log.record.options.timestamp(rank), OpenTo: true})
	}
	return nil
}

func (b *Batch) applyMaxLen(key string, r *record) error {
	if r.options.MaxLen == 0 {
		return nil
	}
	return b.Trim(key, r.options.MaxLen)
}

// nthNewest returns the rank of the nth newest entry, counting from 1. A log kept
// at a length has it near its old end, so the walk starts from the nearer one.
func (l Log) nthNewest(n uint64) (rank uint64, found bool, err error) {
	if n <= walkEntries/32 {
		return l.nth(rows.Everything, true, n-1)
	}
	size, err := l.count(rows.Everything)
	switch older := uint64(size) - n; {
	case err != nil || uint64(size) < n:
		return 0, false, err
	case older <= min(n, walkEntries):
		return l.nth(rows.Everything, false, older)
	case n <= walkEntries:
		return l.nth(rows.Everything, true, n-1)
	}
	// At least n entries lie at or above lo, and fewer above hi.
	lo := uint64(0)
	hi := l.record.newest
	for lo < hi && err == nil {
		middle := hi - (hi-lo)/2
		size, err = l.count(rows.Interval{Lo: middle, Hi: math.MaxUint64})
		if uint64(size) >= n {
			lo = middle
		} else {
			hi = middle - 1
		}
	}
	return lo, err == nil, err
}

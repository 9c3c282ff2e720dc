package storage

import (
	"math"

	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const (
	// walkEntries is the most entries that Trim scans. Past that, it searches by counting.
	walkEntries = 2048
	// shortWalkEntries are quicker to scan than a log is to count.
	shortWalkEntries = 64
)

// TrimAt raises the cutoff to ts, and creates a missing log to do so.
func (b *Batch) TrimAt(key string, ts Timestamp) error {
	l := b.view.Log(key)
	options, err := b.optionsFor(l)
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
	if !l.log.exists() && rank > 0 {
		l.log = b.create(l, options)
	}
	return b.raiseCutoff(l, rank)
}

func (b *Batch) raiseCutoff(l Log, rank uint64) error {
	if rank <= l.log.cutoffAt(b.view.Clock()) {
		return nil
	}
	gone, known, err := l.countIfQuick(rows.Times(0, rank-1))
	if err != nil {
		return err
	}
	log := b.touch(l)
	log.cutoff = rank
	log.newRules = true
	log.oldest = max(log.oldest, rank)
	log.shrink(gone, known)
	if rank > log.newest {
		log.setEmpty()
	}
	b.recordChange(log, &Change{Kind: CutoffRaised, Key: log.key, Entry: Entry{Timestamp: log.options.timestamp(rank)}})
	return nil
}

// Trim raises the cutoff to the timestamp of the nth newest entry, if there is
// one, so entries that tie with it stay. With n = 0 it clears the log.
func (b *Batch) Trim(key string, n uint64) error {
	if err := b.checkLimits(key, 0, 0); err != nil {
		return err
	}
	return b.trim(b.view.Log(key), n)
}

func (b *Batch) trim(l Log, n uint64) error {
	rank, found, err := b.nthNewest(&l, max(n, 1))
	switch {
	case !found:
		return err
	case n > 0:
		return b.raiseCutoff(l, rank)
	case rank < math.MaxUint64:
		return b.raiseCutoff(l, rank+1)
	}
	// The cutoff cannot pass the largest timestamp.
	if err := b.raiseCutoff(l, rank); err != nil {
		return err
	}
	return b.DeleteRange(l.key.Text, Range{From: l.log.options.timestamp(rank), OpenTo: true})
}

func (b *Batch) applyMaxLen(l Log) error {
	if l.log.options.MaxLen == 0 {
		return nil
	}
	return b.trim(l, l.log.options.MaxLen)
}

// recount sets the size in a log's record, so that the next trim need not count.
func (b *Batch) recount(l *Log) error {
	size, until, err := l.countRows(rows.Everything)
	if err != nil {
		return err
	}
	oldest, found, err := l.nth(rows.Everything, false, 0)
	if err != nil {
		return err
	}
	l.log = b.own(*l)
	l.log.setEmpty()
	if found {
		l.log.oldest = oldest
		l.log.size = size
		l.log.sizeUntil = until
	}
	return nil
}

// nthNewest returns the rank of the nth newest entry, counting from 1. A log kept
// at a length has it near its old end, so the walk starts from the nearer one.
func (b *Batch) nthNewest(l *Log, n uint64) (rank uint64, found bool, err error) {
	if !l.knowsSize() {
		if n <= shortWalkEntries || !l.log.exists() {
			return l.nth(rows.Everything, true, n-1)
		}
		if err := b.recount(l); err != nil {
			return 0, false, err
		}
	}
	size := uint64(l.log.size)
	switch older := size - n; {
	case size < n:
		return 0, false, nil
	case older < min(n, walkEntries):
		return l.nth(rows.Everything, false, older)
	case n <= walkEntries:
		return l.nth(rows.Everything, true, n-1)
	}
	// At least n entries lie at or above lo, and fewer above hi.
	lo := l.log.oldest
	hi := l.log.newest
	for lo < hi && err == nil {
		middle := hi - (hi-lo)/2
		var above int64
		above, err = l.count(rows.Times(middle, math.MaxUint64))
		if uint64(above) >= n {
			lo = middle
		} else {
			hi = middle - 1
		}
	}
	return lo, err == nil, err
}

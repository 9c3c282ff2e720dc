// Package plan decides which compaction comes next. It does no I/O and reads no
// clock: each decision is a function of a State.
package plan

import (
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
)

// Settings are those of storage.Config with the same names.
type Settings struct {
	SpanBytes        int64
	L0Limit          int
	CompactionInputs int
	CompactionBytes  int64
	DeleteDebt       float64
	PeriodicInterval time.Duration
	HistoryWindow    time.Duration
}

// SmallBytes is the size below which a file is joined with its neighbours.
func (s Settings) SmallBytes() int64 { return s.SpanBytes / 8 }

// MaxSegmentRows bounds what is held in memory for each row of a file.
const MaxSegmentRows = 2 << 20

// State is all that a decision depends on.
type State struct {
	*manifest.Manifest
	// Estimates may lack any file.
	Estimates map[manifest.FileNumber]Estimate
	// Tombstones is the number of those that still cover rows.
	Tombstones int
	// Now is in milliseconds by the machine's clock.
	Now int64
	// Idle says that next to nothing was written lately.
	Idle bool
	// MergedLast says that the last job at level 1 was a merge.
	MergedLast bool
}

// Estimate is what samples tell about a segment.
type Estimate struct {
	// Hidden is the share of its bytes that cutoffs, expiry, tombstones and drops hide,
	// and Withdrawn the share whose anti-rows are in other runs.
	Hidden, Withdrawn float64
	// MostlyDeadAt and AllDeadAt are when time alone will have hidden three quarters
	// and all of it, by the store's clock, or rows.Never.
	MostlyDeadAt, AllDeadAt int64
	// Tombstones is the number of those that may cover rows in it.
	Tombstones int
}

// Job is a Merge or a Rewrite.
type Job interface{ job() }

// Merge joins neighbouring runs into one, step by step.
type Merge struct {
	Inputs []manifest.RunID
	// Into is the run that earlier steps have begun, or 0.
	Into manifest.RunID
}

// Rewrite replaces neighbouring segments of a run with what is alive in them.
type Rewrite struct {
	Run      manifest.RunID
	From, To int
	Method   Method
}

func (Merge) job()   {}
func (Rewrite) job() {}

// Method says how a Rewrite goes about it.
type Method int

// The methods.
const (
	// Discard is for segments that seem to be hidden whole. It looks for no anti-rows.
	Discard Method = iota
	// Encode writes every page anew.
	Encode
	// Patch leaves a segment alone if nothing in it is dead, and else copies its untouched pages.
	Patch
)

// due reports whether the periodic interval has passed for a file. Files that were written
// together come due apart, in the interval's last quarter. A time in the future is from
// a clock that was wrong, and must not put the file off.
func (s Settings) due(f manifest.File, since, now int64) bool {
	interval := s.PeriodicInterval.Milliseconds()
	early := interval / 4 / 256 * int64(f.Checksum%256)
	return now-since >= interval-early || since-now > interval
}

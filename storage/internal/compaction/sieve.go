package compaction

import (
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
)

// sieve tells the dead rows of a version from the live ones, for one log at a time.
type sieve struct {
	Logs
	version   *fileset.Version
	horizon   rows.Horizon
	hasFilter bool
	// filtered is set once the compaction filter has refused a row.
	filtered bool
}

func (c *Compactor) newSieve(v *fileset.Version) *sieve {
	return &sieve{Logs: c.env.Logs(v), version: v, horizon: rows.Horizon{Within: rows.Nothing}, hasFilter: c.env.HasFilter}
}

func (s *sieve) seek(log rows.LogID) error {
	if log == s.horizon.Log {
		return nil
	}
	within := rows.Nothing
	exists, err := s.Seek(log)
	if exists {
		within = rows.Everything.From(rows.Place{TS: s.Cutoff()})
	}
	s.horizon = rows.NewHorizon(log, within, s.version.Clock, s.version.Tombstones)
	return err
}

// judge returns what a summary alone tells about all rows under it.
func (s *sieve) judge(run *manifest.Run, summary *rows.Summary) (rows.Visibility, error) {
	switch {
	case summary.MaxExpiry <= s.version.Clock:
		return rows.Hidden, nil
	case !summary.OneLog():
		return rows.Mixed, nil
	}
	log := summary.First.Log
	err := s.seek(log)
	return s.horizon.VisibilityOf(summary, s.horizon.Within.Intersect(run.Within(log))), err
}

// hides reports whether a row of the current log is dead, or lies outside the part of its run that counts.
func (s *sieve) hides(r *rows.Row, within rows.Interval) bool {
	return s.horizon.Hides(r) || !within.Contains(r.Place)
}

// hidesSample reports whether the row that a sample of a segment stands for is dead.
func (s *sieve) hidesSample(run *manifest.Run, seg *manifest.Segment, sample segment.Sample) (bool, error) {
	err := s.seek(sample.Log)
	row := rows.Row{Place: sample.Place, Expiry: sample.Expiry, Seq: seg.Summary.MaxSeq}
	return s.hides(&row, run.Within(sample.Log)), err
}

// refuses asks the compaction filter about a row that has its value. An anti-row always
// stays, or the row that it withdraws would come back.
func (s *sieve) refuses(r *rows.Row) bool {
	refused := s.hasFilter && !r.IsAnti() && !s.Keep(r)
	s.filtered = s.filtered || refused
	return refused
}

package compaction

import (
	"cmp"
	"math"
	"slices"
	"weak"

	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/plan"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
)

const (
	// maxSampledSegments bounds what one survey reads. The others keep their last forecasts.
	maxSampledSegments = 64
	// forecastSteps bounds the memory of a forecast.
	forecastSteps = 32
)

// forecast says how much of a segment is hidden as the clock goes on. It holds until the
// next removal.
type forecast struct {
	removals uint64
	steps    []step // by time
	antis    []segment.Sample
}

// step says that a share is hidden from some time on.
type step struct {
	at    int64
	share float64
}

func (f *forecast) estimate(now int64) plan.Estimate {
	e := plan.Estimate{MostlyDeadAt: rows.Never, AllDeadAt: rows.Never}
	for _, s := range f.steps {
		if s.at <= now {
			e.Hidden = s.share
		}
		if s.share >= 0.75 {
			e.MostlyDeadAt = min(e.MostlyDeadAt, s.at)
		}
		if s.share >= 1 {
			e.AllDeadAt = s.at
		}
	}
	return e
}

// survey is what was found out about the segments of one version. It is immutable.
type survey struct {
	forecasts  map[manifest.FileNumber]*forecast
	withdrawn  map[manifest.FileNumber]float64
	tombstones map[manifest.FileNumber]int
	// cleanSeqs tell which segments have been checked since.
	cleanSeqs map[manifest.FileNumber]uint64
	covering  int
	obsolete  []rows.Tombstone
	// upToDate is the version that was surveyed, if no forecast was left stale.
	upToDate weak.Pointer[fileset.Version]
}

// estimates returns what the survey says about the runs up to a level in a later version.
func (s *survey) estimates(v *fileset.Version, maxLevel int) map[manifest.FileNumber]plan.Estimate {
	all := map[manifest.FileNumber]plan.Estimate{}
	for _, run := range v.Runs {
		if run.Level > maxLevel {
			continue
		}
		for i := range run.Segments {
			seg := &run.Segments[i]
			f := s.forecasts[seg.Number]
			if f == nil {
				continue
			}
			e := f.estimate(v.Clock)
			e.Withdrawn = s.withdrawn[seg.Number]
			if seg.Summary.MaxSeq == s.cleanSeqs[seg.Number] {
				e.Tombstones = s.tombstones[seg.Number]
			}
			all[seg.Number] = e
		}
	}
	return all
}

// next returns the survey of a version, which keeps the forecasts that still hold.
func (s *survey) next(v *fileset.Version, sieve *sieve) (*survey, error) {
	if s.upToDate == weak.Make(v) {
		return s, nil
	}
	next := &survey{
		forecasts:  map[manifest.FileNumber]*forecast{},
		withdrawn:  map[manifest.FileNumber]float64{},
		tombstones: map[manifest.FileNumber]int{},
		cleanSeqs:  map[manifest.FileNumber]uint64{},
	}
	complete, err := next.forecastAll(v, sieve, s)
	if err != nil {
		return nil, err
	}
	next.attributeAntis(v)
	next.attributeTombstones(v)
	if complete {
		next.upToDate = weak.Make(v)
	}
	return next, nil
}

// forecastAll renews the forecasts that a summary is enough for, and the stalest of the others.
func (s *survey) forecastAll(v *fileset.Version, sieve *sieve, last *survey) (complete bool, err error) {
	var stale []part
	for i := range v.Runs {
		run := &v.Runs[i]
		for j := range run.Segments {
			seg := &run.Segments[j]
			s.cleanSeqs[seg.Number] = seg.Summary.MaxSeq
			f := last.forecasts[seg.Number]
			if f == nil || f.removals != v.Removals {
				plain, err := forecastBySummary(sieve, run, seg)
				if err != nil {
					return false, err
				}
				if plain == nil {
					stale = append(stale, part{run, run.Segments[j : j+1]})
				}
				f = cmp.Or(plain, f)
			}
			s.forecasts[seg.Number] = f
		}
	}
	freshness := func(p part) uint64 {
		if f := s.forecasts[p.segments[0].Number]; f != nil {
			return f.removals + 1
		}
		return 0
	}
	slices.SortStableFunc(stale, func(a, b part) int { return cmp.Compare(freshness(a), freshness(b)) })
	for _, p := range stale[:min(len(stale), maxSampledSegments)] {
		if s.forecasts[p.segments[0].Number], err = forecastBySamples(sieve, p.run, &p.segments[0]); err != nil {
			return false, err
		}
	}
	return len(stale) <= maxSampledSegments, nil
}

// forecastBySummary returns nil unless the segment is hidden whole, or has only rows that stay.
func forecastBySummary(sieve *sieve, run *manifest.Run, seg *manifest.Segment) (*forecast, error) {
	summary := &seg.Summary
	f := &forecast{removals: sieve.version.Removals}
	switch visibility, err := sieve.judge(run, summary); {
	case err != nil:
		return nil, err
	case visibility == rows.Hidden:
		f.steps = []step{{math.MinInt64, 1}}
	case visibility == rows.Mixed || summary.Antis > 0 || summary.MinExpiry != rows.Never || sieve.Outlives(summary.MinTS) != rows.Never:
		return nil, nil
	}
	return f, nil
}

func forecastBySamples(sieve *sieve, run *manifest.Run, seg *manifest.Segment) (*forecast, error) {
	scanner, err := sieve.version.Segment(seg).Scan(rows.Key{})
	if err != nil {
		return nil, err
	}
	index := scanner.Index()
	var deaths []int64
	for _, sample := range index.Samples {
		hidden, err := sieve.hidesSample(run, seg, sample)
		switch {
		case err != nil:
			return nil, err
		case hidden:
			deaths = append(deaths, math.MinInt64)
		default:
			deaths = append(deaths, min(sample.Expiry, sieve.Outlives(sample.TS)))
		}
	}
	slices.Sort(deaths)
	f := &forecast{removals: sieve.version.Removals, antis: index.AntiSamples}
	stride := len(deaths)/forecastSteps + 1
	for i, at := range deaths {
		next := int64(rows.Never)
		if i+1 < len(deaths) {
			next = deaths[i+1]
		}
		if at != rows.Never && ((i+1)%stride == 0 || at != next && (at == math.MinInt64 || next == rows.Never)) {
			f.steps = append(f.steps, step{at, float64(i+1) / float64(len(deaths))})
		}
	}
	return f, nil
}

// attributeAntis charges each sample of the anti-rows in level 1 to the segment that holds its partner.
func (s *survey) attributeAntis(v *fileset.Version) {
	for i := range v.Runs {
		holder := &v.Runs[i]
		for j := range holder.Segments {
			seg := &holder.Segments[j]
			f := s.forecasts[seg.Number]
			if f == nil || len(f.antis) == 0 || !plan.Settled(&v.Manifest, holder) {
				continue
			}
			for _, sample := range f.antis {
				s.charge(v, holder, sample, float64(seg.Summary.Antis)/float64(len(f.antis)))
			}
		}
	}
}

func (s *survey) charge(v *fileset.Version, holder *manifest.Run, anti segment.Sample, count float64) {
	for i := range v.Runs {
		run := &v.Runs[i]
		for _, seg := range run.Overlapping(anti.Key, anti.Key) {
			if run != holder && seg.WithdrawnT < holder.LastT && mayWithdraw(anti.Key, anti.T, run, &seg.Summary) {
				s.withdrawn[seg.Number] += count / float64(seg.Summary.Count)
			}
		}
	}
}

// attributeTombstones counts the tombstones over each segment, and finds those over none.
// Rows in memory are newer than all of them.
func (s *survey) attributeTombstones(v *fileset.Version) {
	for t := range v.Tombstones.Between(rows.Key{}, rows.Key{Log: math.MaxUint64, Place: rows.End}) {
		covers := false
		for i := range v.Runs {
			overlapping := v.Runs[i].Overlapping(t.Key(), rows.Key{Log: t.Log, Place: t.Hi})
			for j := range overlapping {
				summary := &overlapping[j].Summary
				if summary.MinSeq < t.Seq && !summary.Bounds(t.Log).Intersect(t.Interval).Empty() {
					s.tombstones[overlapping[j].Number]++
					covers = true
				}
			}
		}
		if covers {
			s.covering++
		} else {
			s.obsolete = append(s.obsolete, t)
		}
	}
}

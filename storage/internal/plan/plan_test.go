package plan

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

var settings = Settings{
	SpanBytes: 16 << 20, L0Limit: 8, CompactionInputs: 16, CompactionBytes: 256 << 20,
	DeleteDebt: 0.2, PeriodicInterval: 7 * 24 * time.Hour, HistoryWindow: time.Hour,
}

// store carries out merges on a manifest alone.
type store struct {
	State
	written int64
}

func newStore() *store {
	return &store{State: State{Manifest: new(manifest.Manifest), Estimates: map[manifest.FileNumber]Estimate{}}}
}

func (s *store) newRun(level int, bytes int64, arrival manifest.Arrival) manifest.Run {
	id := s.NewRunID()
	file := manifest.File{Number: manifest.FileNumber(id), Version: 2, Bytes: bytes}
	s.written += bytes
	return manifest.Run{ID: id, Level: level, Arrival: arrival, Segments: []manifest.Segment{{File: file, Checked: s.Now}}}
}

func (s *store) add(level int, bytes int64) manifest.Segment {
	s.Runs = append(s.Runs, s.newRun(level, bytes, manifest.Arrival{FirstClock: s.Clock, LastClock: s.Clock}))
	return s.Runs[len(s.Runs)-1].Segments[0]
}

func (s *store) merge(t *testing.T, job Merge) {
	t.Helper()
	from := slices.IndexFunc(s.Runs, func(r manifest.Run) bool { return r.ID == job.Inputs[0] })
	inputs := s.Runs[from : from+len(job.Inputs)]
	if !slices.Equal(mergeOf(inputs).Inputs, job.Inputs) || len(inputs) > settings.CompactionInputs {
		t.Fatalf("%v are too many, or not neighbours", job.Inputs)
	}
	var bytes int64
	arrival := inputs[0].Arrival
	for _, r := range inputs {
		bytes += r.Bytes()
		arrival = arrival.Union(r.Arrival)
	}
	s.Runs = slices.Replace(s.Runs, from, from+len(inputs), s.newRun(1, bytes, arrival))
}

func (s *store) settle(t *testing.T) {
	t.Helper()
	for {
		job, due := settings.Level0(s.State)
		if !due {
			job, due = settings.Level1(s.State).(Merge)
		}
		if !due {
			return
		}
		s.merge(t, job)
	}
}

func TestRunsAndRewritesAreLogarithmic(t *testing.T) {
	const flushes = 20_000
	for seed := range uint64(6) {
		rng := rand.New(rand.NewPCG(seed, 0))
		s := newStore()
		var total int64
		for n := range flushes {
			bytes := int64(8 << 20)
			if seed%2 == 1 {
				bytes >>= rng.IntN(12)
			}
			s.add(0, bytes)
			total += bytes
			s.Idle = rng.Uint64N(3) < seed/2
			s.settle(t)
			if limit := 12 + 2*math.Log2(float64(n+1)); float64(len(s.Runs)) > limit {
				t.Fatalf("seed %d: %d runs after %d flushes", seed, len(s.Runs), n+1)
			}
		}
		limit := math.Log2(flushes) * 2 / 3
		if seed >= 2 { // an idle store takes more trouble
			limit *= 2
		}
		if each := float64(s.written) / float64(total); each > limit {
			t.Errorf("seed %d: each byte was written %.1f times", seed, each)
		}
	}
}

func TestAYearOfOldRunsMergesInAFewPasses(t *testing.T) {
	const runs = 2000
	const bytes = 16 << 20
	s := newStore()
	for range runs {
		s.add(1, bytes)
	}
	s.written = 0
	s.settle(t)
	if passes := float64(s.written) / (runs * bytes); passes > 4 || len(s.Runs) > 12 {
		t.Errorf("%d runs after %.1f passes", len(s.Runs), passes)
	}
}

func TestRunsStayNarrowBesideTheLifetimeOfTheirRows(t *testing.T) {
	const day = 24 * 3600 * 1000
	for lifetime, wantMerge := range map[int64]bool{10 * day: false, 30 * day: true, rows.Never: true} {
		s := newStore()
		for range 4 {
			s.Clock += day
			deadAt := s.Clock + min(lifetime, rows.Never-s.Clock)
			s.Estimates[s.add(1, 100<<20).Number] = Estimate{MostlyDeadAt: deadAt, AllDeadAt: deadAt}
		}
		if _, merges := settings.Level1(s.State).(Merge); merges != wantMerge {
			t.Errorf("four days of rows that live for %d days: merge is %t", lifetime/day, merges)
		}
	}
}

func TestMergingAndFreeingSpaceTakeTurns(t *testing.T) {
	s := newStore()
	s.Estimates[s.add(1, 1<<30).Number] = Estimate{Hidden: 0.5, MostlyDeadAt: rows.Never, AllDeadAt: rows.Never}
	for range 4 {
		s.add(1, 10<<20)
	}
	for _, mergedLast := range []bool{false, true} {
		s.MergedLast = mergedLast
		if _, merges := settings.Level1(s.State).(Merge); merges == mergedLast {
			t.Errorf("a merge is %t after %t", merges, mergedLast)
		}
	}
}

func TestFilesOfOneAgeComeDueApartAndDespiteAWrongClock(t *testing.T) {
	interval := settings.PeriodicInterval.Milliseconds()
	due := func(since, now int64) (n int) {
		for checksum := range uint32(256) {
			if settings.due(manifest.File{Checksum: checksum}, since, now) {
				n++
			}
		}
		return n
	}
	got := []int{due(0, interval*3/4), due(0, interval*7/8), due(0, interval), due(10*interval, 0)}
	if want := []int{0, 128, 256, 256}; !slices.Equal(got, want) {
		t.Errorf("got %v files due, want %v", got, want)
	}
}

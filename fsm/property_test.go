package fsm

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

var (
	firstSeed = flag.Uint64("first-seed", 1, "the first seed of the property test")
	seeds     = flag.Uint64("seeds", 32, "how many seeds the property test runs")
)

func TestReplicasAgreeWithTheModel(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			s := newSimulation(t, seed)
			for round := range 150 {
				s.commit()
				s.disturb(pick(s.workload, s.replicas[1:]...))
				s.checkSchedule()
				for _, line := range []string{s.read(), s.read(), s.page(), s.historyRead(), s.historyRead()} {
					s.checkRead(line, s.model)
				}
				if round%50 == 49 {
					s.checkState()
				}
			}
			s.stamp = int64(endOfTime) + slotMillis
			s.apply(nil, nil)
			if due := s.replicas[0].NextDue(); due != storage.Never {
				t.Fatalf("a tick is due at %d, when all has expired", due)
			}
		})
	}
}

// simulation gives the same entries to a model and to replicas that differ in all
// that must not matter. The first has the default settings and is left alone.
type simulation struct {
	*workload
	t        *testing.T
	replicas []*replica
	stamp    int64
	entries  [][]byte
	marks    map[*replica]mark
	watches  []Watch
	trace    []string
}

// mark is a snapshot that is yet to be saved, and the entries that it covers.
type mark struct {
	snapshot *Snapshot
	entries  int
}

func newSimulation(t *testing.T, seed uint64) *simulation {
	w := &workload{Rand: rand.New(rand.NewPCG(seed, 0)), model: newModel()}
	w.timed = w.chance(80)
	w.trimsHistory = w.chance(50)
	w.destroys = w.chance(50)
	w.hasRules = seed%2 == 0
	s := &simulation{workload: w, t: t, stamp: pick[int64](w, 0, 1_769_850_000_000), marks: map[*replica]mark{}}
	s.replicas = []*replica{newReplica(t, storage.Config{}), newReplica(t, s.config()), newReplica(t, s.config())}
	t.Cleanup(func() {
		for _, m := range s.marks {
			m.snapshot.Close()
		}
		if t.Failed() {
			t.Logf("the last commands:\n%s", strings.Join(s.trace[max(0, len(s.trace)-15):], "\n"))
		}
	})
	return s
}

func (w *workload) config() storage.Config {
	return storage.Config{
		PageBytes: pick(w, 1, 64, 512), MemtableBytes: pick[int64](w, 1, 2<<10, 64<<10), LateEntries: pick(w, 1, 4, 64),
		CacheBytes: pick[int64](w, 1, 1<<20), Window: pick(w, time.Millisecond, time.Second, time.Hour),
		WindowOrigin: storage.Instant(w.IntN(1000)), SpanBytes: pick[int64](w, 256, 4<<10, 1<<20), L0Limit: pick(w, 2, 5),
		DeleteDebt: pick(w, 0.01, 0.5), CompactionBytes: pick[int64](w, 1, 1<<20), CompactionSpans: pick(w, 1, 16),
		HistoryWindow: pick(w, 500*time.Millisecond, time.Hour), HistoryFileBytes: pick[int64](w, 512, 1<<20),
	}
}

// commit applies one entry of random commands. Its stamp may be behind the clock.
func (s *simulation) commit() {
	s.stamp = max(0, s.model.now+pick[int64](s.workload, -300, 0, 1, 49, 50, 100, 283, 1000))
	s.model.advance(s.stamp)
	if s.chance(30) {
		watch, err := pick(s.workload, s.replicas...).Watch(pick(s.workload, "brief", unquote(s.key())))
		check(s.t, err)
		s.watches = append(s.watches, watch)
	}
	var commands []*Command
	var want []value
	for range pick(s.workload, 1, 1, 3, 8) {
		line := s.command()
		c := parse(line)
		if c.Op == OpExec && s.chance(50) {
			c.Watches = s.watches
			s.watches = nil
		}
		commands = append(commands, c)
		want = append(want, s.model.apply(line, c.Watches))
		s.trace = append(s.trace, fmt.Sprintf("@%d %.300s %#v", s.stamp, line, c.Watches))
	}
	s.apply(commands, want)
}

func (s *simulation) apply(commands []*Command, want []value) {
	entry := encode(storage.Instant(s.stamp), commands...)
	s.entries = append(s.entries, entry)
	var first []Reply
	for i, r := range s.replicas {
		replies, err := r.Apply(entry)
		check(s.t, err)
		if i == 0 {
			first = replies
		}
		for n := range want {
			if got := r.decode(replies[n]); got.String() != want[n].String() || !bytes.Equal(replies[n], first[n]) {
				s.t.Fatalf("replica %d: %s\n got %v\nwant %v", i, s.trace[len(s.trace)-len(want)+n], got, want[n])
			}
		}
	}
}

func (s *simulation) disturb(r *replica) {
	m, marked := s.marks[r]
	switch n := s.IntN(100); {
	case n < 15:
		check(s.t, r.store.Flush())
	case n < 50:
		for range 4 {
			if !must(r.store.Step()) {
				break
			}
		}
	case n < 54:
		check(s.t, r.store.Compact())
	case n < 64 && marked:
		delete(s.marks, r)
		image := r.save(m.snapshot)
		r.config = withFS(s.config(), r.config)
		r.restart(image)
		for _, entry := range s.entries[m.entries:] {
			must(r.Apply(entry))
		}
	case n < 60:
		check(s.t, r.store.Flush()) // or the snapshot might have to wait
		s.marks[r] = mark{must(r.Snapshot()), len(s.entries)}
	case n < 68 && !marked:
		from := pick(s.workload, s.replicas[1:]...)
		check(s.t, from.store.Flush())
		r.install(from)
	}
}

func withFS(config, from storage.Config) storage.Config {
	config.FS = from.FS
	return config
}

func (s *simulation) checkRead(line string, m *model) {
	c := parse(line)
	present := m.now + pick[int64](s.workload, -5, 0, 999)
	want := m.read(c, present)
	for i, r := range s.replicas {
		got := must(r.read(c, storage.Instant(present)))
		if c.Op == OpPage && !got.failed() {
			got = s.pageToTheEnd(*c, got, len(want.items))
		}
		if got.atom == failure(Truncated).atom && want.String() == "[]" && m.undecidable(c) {
			continue
		}
		if got.String() != want.String() {
			s.t.Fatalf("replica %d at %d: %s\n got %v\nwant %v", i, present, line, got, want)
		}
	}
}

// pageToTheEnd takes each further page from any replica.
func (s *simulation) pageToTheEnd(c Command, page value, total int) value {
	entries := page.items[1].items
	for page.items[0].atom != null.atom && len(entries) <= total {
		if n := len(page.items[1].items); uint64(n) != c.Limit {
			s.t.Fatalf("a page before the last has %d entries, not %d", n, c.Limit)
		}
		c.After = []byte(unquote(page.items[0].atom))
		page = must(pick(s.workload, s.replicas...).read(&c, 0))
		entries = append(entries, page.items[1].items...)
	}
	return array(entries...)
}

// checkSchedule requires that nothing goes more than a slot before the next tick.
func (s *simulation) checkSchedule() {
	due := s.replicas[0].NextDue()
	if slices.ContainsFunc(s.replicas, func(r *replica) bool { return r.NextDue() != due }) {
		s.t.Fatal("the replicas differ on the next tick")
	}
	if int64(due) <= s.model.now || !s.timed && due != storage.Never {
		s.t.Fatalf("a needless tick is due at %d; the clock is at %d", due, s.model.now)
	}
	for key, l := range s.model.copyLogs() {
		size := len(l.entries)
		l.settle(int64(min(due, endOfTime)) - slotMillis)
		if len(l.entries) != size {
			s.t.Fatalf("the tick at %d is late for log %q", due, key)
		}
	}
}

// checkState compares digests, and all logs with the model and with their history.
func (s *simulation) checkState() {
	s.trace = append(s.trace, "pin")
	s.apply([]*Command{{Op: OpPin, N: 7}}, []value{okValue})
	sums := map[string]bool{}
	for _, r := range s.replicas {
		sums[must(r.Digest(s.t.Context(), 7)).Sum] = true
	}
	if len(sums) != 1 {
		s.t.Fatalf("the digests differ: %v", sums)
	}
	models := []*model{s.model}
	if !s.trimsHistory {
		replayed := newModel()
		replayed.replay(pick(s.workload, s.replicas...).do("TX.RANGE 1 +"))
		replayed.advance(s.model.now)
		models = append(models, replayed)
	}
	s.checkRead("TX.RANGE - +", s.model)
	for _, m := range models {
		s.checkRead("KEYS", m)
		for key := range m.logs {
			s.checkRead(fmt.Sprintf("INFO %q", key), m)
			s.checkRead(fmt.Sprintf("GET %q", key), m)
		}
	}
}

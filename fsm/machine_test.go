package fsm

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

// load adds n entries in one command, a step apart from the first timestamp on.
func (r *replica) load(key string, n int, first, step uint64) {
	c := &Command{Op: OpAdd, Key: key}
	for i := range uint64(n) {
		c.Entries = append(c.Entries, Entry{Stamp{Bits: first + i*step}, []byte("v")})
	}
	r.run(c)
}

func TestOversizedKeysAndValuesAreRefused(t *testing.T) {
	r := newReplica(t, storage.Config{})
	key := strings.Repeat("k", storage.MaxKeyBytes)
	value := strings.Repeat("v", storage.MaxValueBytes)
	r.expect("ADD "+key+"k a 1", "-TOOBIG")
	r.expect("ADD k a 1 "+value+"v 2", "-TOOBIG")
	r.expect("ADD "+key+" "+value+" 1", "[1 1]")
}

func TestATransactionReadsAtMostTenThousandEntries(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.load("big", 10_000, 0, 1)
	r.expect("EXEC INS k a 1 ; GET big ; GET k", "-TOOBIG")
	r.expect("SIZE k", "0")
	if got := r.do("EXEC GET big"); got.failed() || len(got.items[0].items) != 10_000 {
		t.Fatalf("got %.50s", got)
	}
}

func TestLongRepliesAreCountedAndStreamedWhole(t *testing.T) {
	const logs = 50_500
	const entries = 70_000
	r := newReplica(t, storage.Config{})
	var commands []*Command
	for i := range logs {
		commands = append(commands, &Command{Op: OpCreate, Key: fmt.Sprintf("log/%06d", i*7919%logs)})
	}
	r.apply(commands...)
	r.load("big", entries, 0, 1)
	for line, want := range map[string]int{
		"GET big": entries, "RANGE big 10 + limit=9000": 9000, "BUCKETS big - + 1": entries,
		"KEYS": logs + 1, "KEYS prefix=log limit=45000": 45_000, "TX.KEYS - +": logs + 1,
		"TX.IDS 2 +": logs, "TX.IDS - + prefix=log": logs, "TX.RANGE - + limit=20000": 20_000,
	} {
		got := r.do("%s", line).items
		distinct := map[string]bool{}
		for _, item := range got {
			distinct[item.String()] = true
		}
		if len(got) != want || len(distinct) != want {
			t.Errorf("%s: %d items, %d distinct, want %d", line, len(got), len(distinct), want)
		}
	}
}

func TestPagingThroughTiesSurvivesWritesAndChangesOfReplica(t *testing.T) {
	const entries = 1000
	for _, options := range []string{"rev=0 duplicates=0", "rev=1 duplicates=0", "rev=0 duplicates=1", "rev=1 duplicates=1"} {
		replicas := []*replica{newReplica(t, storage.Config{}), newReplica(t, storage.Config{PageBytes: 128, MemtableBytes: 16 << 10})}
		write := func(format string, args ...any) {
			for _, r := range replicas {
				r.do(format, args...)
			}
		}
		page := parse("PAGE k - + limit=7 " + options)
		want := map[string]int{}
		write("CREATE k %s", options)
		for i := range entries {
			if page.Options.Duplicates {
				i = 0
			}
			write("INS k kept%d 5", i)
			want[fmt.Sprintf(`"kept%d"`, i)]++
		}
		for i := 0; i == 0 || page.After != nil; i++ {
			got := replicas[i%2].run(page)
			for _, e := range got.items[1].items {
				want[e.items[0].atom]--
			}
			page.After = nil
			if got.items[0].atom != null.atom {
				page.After = []byte(unquote(got.items[0].atom))
			}
			write("EXEC DELRANGE k - 5 ; DELRANGE k 6 + ; INS k new%d 4 new%[1]d 5 new%[1]d 6", i)
			if !page.Options.Duplicates { // a new time to live must not move an entry
				write("INS k ttl=%d kept%d 5", 1000+i, i*7%entries)
			}
		}
		for entry, missing := range want {
			if missing != 0 && strings.Contains(entry, "kept") {
				t.Errorf("%s: %s came %d times too few", options, entry, missing)
			}
		}
	}
}

func TestAWatchOfAMissingKeyHoldsBeyondTheRememberedDrops(t *testing.T) {
	r := newReplica(t, storage.Config{})
	exec := parse("EXEC SIZE k")
	exec.Watches = []Watch{must(r.Watch("k"))}
	r.do("EXEC CREATE k ; DROP k")
	r.apply(slices.Repeat([]*Command{parse("CREATE other"), parse("DROP other")}, maxDrops)...)
	r.restart(r.image())
	if got := r.run(exec); got.atom != nullArray.atom || len(r.drops.Load().recent) != maxDrops {
		t.Fatalf("got %v, with %d drops remembered", got, len(r.drops.Load().recent))
	}
}

func TestTruncatedNamesTheOldestT(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.apply(parse("TX.RETENTION 0"), parse("INS k a 1"), parse("TX.RETENTION never"), parse("INS k a 2"))
	for _, line := range []string{"TX.RANGE 1 +", "TX.RANGE @1000 +", "TX.DATA 1"} {
		err := r.Query(parse(line), 0, unbounded{&recorder{}})
		if err == nil || !strings.HasPrefix(err.Error(), "TRUNCATED") || !strings.HasSuffix(err.Error(), "oldest t is 2") {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestHistoryExpiresByAgeAndBySize(t *testing.T) {
	r := newReplica(t, storage.Config{PageBytes: 64})
	if got := r.HistorySettings(); got != (HistorySettings{24 * time.Hour, 4 << 30}) {
		t.Fatalf("the defaults are %v", got)
	}
	for ts := range 100 {
		r.stamp = storage.Instant(1000 * (ts + 1))
		r.do("INS k a %d", ts)
	}
	expire := func() int {
		if c := must(r.HistoryExpiry(r.stamp)); c != nil {
			r.run(c)
		}
		if c := must(r.HistoryExpiry(r.stamp)); c != nil {
			t.Fatalf("there is still history to discard before t %d", c.To.Bits)
		}
		return len(r.do("TX.IDS - +").items)
	}
	for _, step := range []struct {
		setting     string
		least, most int
	}{{"TX.RETENTION never", 100, 100}, {"TX.RETENTION 50000", 51, 51}, {"TX.MAXBYTES 1200", 10, 50}} {
		r.do("%s", step.setting)
		r.restart(r.image())
		if kept := expire(); kept < step.least || kept > step.most {
			t.Errorf("%s keeps %d transactions", step.setting, kept)
		}
	}
	r.stamp += 50_001
	if expire() != 0 {
		t.Error("an idle history outlives its retention")
	}
}

func TestOnlyAStaleCutoffUnderRetainNeedsATick(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.do("EXEC CREATE moving retain=100 ; CREATE still")
	for line, want := range map[string]bool{"CUTOFF moving": true, "INFO moving": true, "GET moving": false, "INFO still": false} {
		if r.NeedsTick(parse(line), 5000) != want || r.NeedsTick(parse(line), r.stamp+slotMillis) {
			t.Errorf("%s: want %v when the clock is behind, and else false", line, want)
		}
	}
}

func TestRetainOnALongLogIsNeverLate(t *testing.T) {
	const entries = 1500
	const retain = 10_000
	r := newReplica(t, storage.Config{})
	r.load("k", entries, 0, 300)
	r.do("ALTER k retain=%d", retain)
	for r.NextDue() != storage.Never {
		r.stamp = r.NextDue()
		if oldest := r.do("RANGE k - + limit=1").items; len(oldest) == 0 {
			t.Fatalf("a tick is due at %d for an empty log", r.stamp)
		} else if due := parseUint(oldest[0].items[1].atom) + retain + 1; uint64(r.stamp) >= due+slotMillis {
			t.Fatalf("the tick for %d comes at %d", due, r.stamp)
		}
		r.do("TICK")
	}
	r.expect("SIZE k", "0")
}

func TestAFullScheduleIsBoundedAndNeverLate(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	var s schedule
	times := make([]storage.Instant, 3*maxStretches)
	for i := range times {
		times[i] = 1 + storage.Instant(rng.Int64N(1e9))
		s.add(times[i], times[i])
		if len(s) > maxStretches {
			t.Fatalf("%d stretches", len(s))
		}
	}
	for _, at := range slices.Sorted(slices.Values(times)) {
		s.pass(at - 1)
		if s.next() >= at+slotMillis {
			t.Fatalf("the tick for %d comes at %d", at, s.next())
		}
	}
}

func TestDigestsTellStatesApart(t *testing.T) {
	seen := map[string]string{}
	for _, line := range []string{
		"TICK", "INS k a 1", "INS k b 1", "INS k a 2", "INS j a 1", "INS k ttl=1 a 1", "INS k ttl=2 a 1",
		"TRIMAT k 1", "TRIMAT k 2", "CREATE k", "CREATE k unit=s", "WRITER 1", "TX.MAXBYTES 1",
	} {
		r := newReplica(t, storage.Config{})
		r.apply(parse("TX.RETENTION 0"), parse(line))
		sum := r.digest()
		if other, ok := seen[sum]; ok {
			t.Errorf("%s and %s have one digest", line, other)
		}
		seen[sum] = line
	}
}

func TestAPinHoldsItsStateUntilItIsUsedOrReleased(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.apply(parse("INS k a 1"), &Command{Op: OpPin, N: 5}, parse("INS k a 2"))
	r.ReleasePin(0)
	if _, err := r.Digest(t.Context(), 6); !errors.Is(err, ErrNotPinned) {
		t.Errorf("under another name: %v", err)
	}
	if d := must(r.Digest(t.Context(), 5)); d.T != 1 {
		t.Errorf("the digest is of t %d", d.T)
	}
	r.apply(&Command{Op: OpPin, N: 6})
	r.ReleasePin(r.ReleasePin(5))
	if _, err := r.Digest(t.Context(), 6); !errors.Is(err, ErrNotPinned) {
		t.Errorf("after its release: %v", err)
	}
}

func TestAMissingLogIsEmptyForBoundsOfEitherSign(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.expect("RANGE k -5 5", "[]")
	r.expect("COUNT k -5 5", "0")
	r.expect("DELRANGE k -5 5", "OK")
	r.expect("KEYS", "[]")
	r.expect("INS k v -5", "-BADCOMMAND")
	r.do("INS k v 1")
	r.expect("RANGE k -5 5", "-BADCOMMAND")
}

func TestLargeReadsThatCrowdAnEntryAreToldToTryAgain(t *testing.T) {
	r := newReplica(t, storage.Config{})
	for i := range 15 {
		r.do("INS big %s %d", strings.Repeat("v", storage.MaxValueBytes), i)
	}
	read := parse("EXEC GET big")
	replies := r.apply(read, read, read, read, parse("EXEC GET big limit=3"), parse("EXEC INS k a 1 ; GET big"), parse("EXEC INS k b 2 ; GET k"))
	for i, reply := range replies {
		if refusal := reply.Refusal(); (refusal != nil) != (i == 5) || refusal != nil && refusal.Code != TryAgain {
			t.Errorf("transaction %d was refused with %v", i, refusal)
		}
	}
	r.expect("SIZE k", "1")
	if refusal := r.apply(read)[0].Refusal(); refusal != nil {
		t.Errorf("in an entry of its own: %v", refusal)
	}
}

func TestChangesOfRetainShareTheScansOfTheirEntry(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.stamp = 1_800_000_000_000
	var alters []*Command
	for i := range uint64(8) { // the slots of each log lie apart from each other, and from the other logs'
		key := fmt.Sprint("k", i)
		r.load(key, 1000, uint64(r.stamp)+i*2_000_000, 1000)
		alters = append(alters, parse("ALTER "+key+" retain=1000"))
	}
	r.apply(alters...)
	last := r.due[len(r.due)-1]
	from := r.stamp + 14_001_001
	to := r.stamp + 15_000_001
	if last != (stretch{slotOf(from), slotOf(to)}) {
		t.Errorf("the last log is due in slots %v, and not in one stretch from %d to %d", last, from, to)
	}
}

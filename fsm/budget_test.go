package fsm

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
)

func repeated(command string, times int) string {
	return strings.TrimSuffix(strings.Repeat(command+" ; ", times), " ; ")
}

// queryTx runs a transaction beside the apply loop.
func (r *replica) queryTx(c *Command) value {
	reply, err := r.QueryTx(c, 0, func() error { return nil })
	if refused, ok := errors.AsType[*Error](err); ok {
		return failure(refused.Code)
	}
	check(r.t, err)
	return r.decode(reply)
}

func TestBudgetEndsAtTheSameCommandHoweverAReplicaIsCompacted(t *testing.T) {
	const entries = 20_000
	plain := newReplica(t, storage.Config{})
	compacted := newReplica(t, storage.Config{PageBytes: 256, MemtableBytes: 64 << 10})
	for _, r := range []*replica{plain, compacted} {
		r.expect("RAISE 2", "OK")
		r.load("big", entries+1000, 0, 1)
		r.do("DELRANGE big %d +", entries)
	}
	check(t, compacted.store.Compact())
	for command, work := range map[string]int{
		"BUCKETS big - + 100":  seekWork + entries*entryWork,
		"BUCKETS big - + 1000": seekWork + entries/1000*largeBucketWork,
		"COUNT big 5 15000":    seekWork,
		"DELRANGE big 1 1":     seekWork,
		"TRIM big 1000000":     seekWork + maxTrimEntries/trimEntriesPerUnit,
	} {
		fits := (maxTxWork - lookupWork) / work
		for _, r := range []*replica{plain, compacted} {
			r.expect("EXEC INS k a 1 ; "+repeated(command, fits+1), "-TOOBIG")
			r.expect("SIZE k", "0")
			if got := r.do("EXEC INS k a 1 ; %s", repeated(command, fits)); got.failed() {
				t.Errorf("%d of %s gave %s", fits, command, got)
			}
			r.expect("DROP k", "OK")
		}
	}
}

func TestLargestTransactionOfInsertsFitsTheBudget(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.expect("RAISE 2", "OK")
	c := &Command{Op: OpExec}
	for i := range MaxEntries {
		c.Queued = append(c.Queued, parse(fmt.Sprintf("INS k%d v %d", i%1000, i)).Append(nil))
	}
	if got := r.run(c); got.failed() {
		t.Fatal(got)
	}
}

func TestEntriesOfVersion1HaveNoBudget(t *testing.T) {
	r := newReplica(t, storage.Config{})
	transaction := "EXEC INS k a 1 ; " + repeated("SIZE k", maxTxWork/seekWork)
	if got := r.do("%s", transaction); got.failed() {
		t.Fatal(got)
	}
	r.expect("RAISE 2", "OK")
	r.expect(transaction, "-TOOBIG")
}

func TestOneEntryHasRoomForAboutOneBudgetOfReads(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.expect("RAISE 2", "OK")
	r.expect("WRITER 7", "7")
	heavy := "EXEC INS k a 1 ; " + repeated("SIZE k", maxTxWork/seekWork*2/3)
	var got []string
	for _, reply := range r.apply(parse(heavy), parse(heavy), parse("ONCE 7 1 "+heavy), parse("EXEC INS k b 2 ; SIZE k")) {
		got = append(got, fmt.Sprintf("%.9s", r.decode(reply)))
	}
	if want := "[OK 1 1 1,[OK 1 1 1,-TRYAGAIN,[OK 2]"; strings.Join(got, ",") != want {
		t.Errorf("got %q, want %s", got, want)
	}
	if again := r.do("ONCE 7 1 %s", heavy); again.failed() {
		t.Errorf("the one that was to try again gave %s", again)
	}
}

func TestReadOnlyTransactionAnswersAsInTheApplyLoop(t *testing.T) {
	seed := rand.Uint64()
	t.Log("seed", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	r := newReplica(t, storage.Config{})
	r.expect("RAISE 2", "OK")
	key := func() string { return fmt.Sprint("k", random.IntN(3)) }
	outcomes := map[string]int{}
	for range 2000 {
		watch, err := r.Watch(key())
		check(t, err)
		for range random.IntN(3) {
			r.do([]string{"INS %s v %d", "DROP %[1]s", "DELRANGE %s %d +"}[random.IntN(3)], key(), random.IntN(6))
		}
		current, err := r.Watch(key())
		check(t, err)
		c := &Command{Op: OpExec, Watches: []Watch{watch}}
		for range random.IntN(4) {
			queued := parse([]string{
				"GET " + key() + " 2", "COUNT " + key() + " 1 4", "BUCKETS " + key() + " - + " + fmt.Sprint(random.IntN(4)), "INFO " + key(), "KEYS",
				fmt.Sprintf("EXPECT %s %d", current.Key, int(current.Version)+random.IntN(2)),
			}[random.IntN(6)])
			c.Queued = append(c.Queued, queued.Append(nil))
		}
		got := r.queryTx(c)
		if want := r.run(c); got.String() != want.String() {
			t.Fatalf("got %s, want %s", got, want)
		}
		outcomes[got.atom]++
	}
	for _, outcome := range []value{{}, nullArray, failure(Conflict), failure(BadCommand)} {
		if outcomes[outcome.atom] == 0 {
			t.Errorf("no transaction gave %q", outcome.atom)
		}
	}
}

func TestReadOnlyTransactionSeesOneViewAndHoldsUpNoWrite(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.load("big", 100, 0, 1)
	writes := 0
	reply, err := r.QueryTx(parse("EXEC SIZE big ; BUCKETS big - + 50 ; SIZE big"), 0, func() error {
		writes++
		r.do("INS big late %d", 1000+writes)
		return nil
	})
	check(t, err)
	if got := r.decode(reply).String(); got != "[100 [[0 50] [50 50]] 100]" || writes < 3 {
		t.Errorf("got %s beside %d writes", got, writes)
	}
	gone := errors.New("gone")
	if _, err := r.QueryTx(parse("EXEC BUCKETS big - + 1"), 0, func() error { return gone }); !errors.Is(err, gone) {
		t.Errorf("an abandoned transaction gave %v", err)
	}
	if held := r.readTxBytes.Load(); held != 0 {
		t.Errorf("%d bytes are still counted", held)
	}
}

package fsm

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func drain(tail *Tail) (value, error) {
	var out recorder
	if _, err := tail.Poll(); err != nil {
		return value{}, err
	}
	if err := tail.Send(unbounded{&out}); err != nil {
		return value{}, err
	}
	return decodeReply(out.buf)
}

func TestOnlyAMatchingCommitWakesATail(t *testing.T) {
	for _, c := range []struct {
		filter, write string
		wakes         bool
	}{
		{"", "INS ab x 2", true},
		{"key=ab", "INS ab x 2", true},
		{"key=ab", "DROP ab", true},
		{"prefix=a", "INS ab x 2", true},
		{"prefix=ab", "EXEC INS z x 1 ; CLR ab", true},
		{"key=new", "EXEC INS new x 1 ; DROP new", true},
		{"key=a", "INS ab x 2", false},
		{`key=""`, "INS ab x 2", false},
		{"prefix=abc", "INS ab x 2", false},
		{"", "INS ab x 1", false},
		{"", "EXEC INS ab x 2 ; EXPECT z 9", false},
		{"", "TICK", false},
	} {
		r := newReplica(t, storage.Config{})
		r.do("INS ab x 1")
		tail := must(r.Tail(parse("TX.TAIL $ " + c.filter)))
		changed, stop := tail.Watch()
		r.do("%s", c.write)
		woken := closed(changed)
		stop()
		got := must(drain(tail))
		if woken != c.wakes || len(got.items[1].items) > 0 != c.wakes || got.items[0].atom != r.do("TX.NOW").atom {
			t.Errorf("tail %q after %s: woken %v, reply %v", c.filter, c.write, woken, got)
		}
		if len(r.tailers.waiting)+len(r.tailers.prefixes) > 0 {
			t.Errorf("tail %q is still listed", c.filter)
		}
	}
}

func TestACommitBetweenPollAndWatchIsNotMissed(t *testing.T) {
	r := newReplica(t, storage.Config{})
	tail := must(r.Tail(parse("TX.TAIL $")))
	must(tail.Poll())
	r.do("INS k a 1")
	changed, stop := tail.Watch()
	defer stop()
	if !closed(changed) {
		t.Fatal("the tail sleeps")
	}
}

func TestAWaitingTailOutlivesTheHistoryOfOtherKeys(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.do("CREATE mine")
	tail := must(r.Tail(parse("TX.TAIL $ key=mine")))
	_, stop := tail.Watch()
	r.do("INS other a 1")
	r.do("TX.TRIM +")
	r.do("DROP mine")
	stop()
	if got := must(drain(tail)).String(); got != `[3 [[3 1000 [["drop" "mine"]]]]]` {
		t.Fatal(got)
	}
}

func TestASnapshotWakesATailAndLeavesNoGap(t *testing.T) {
	leader := newReplica(t, storage.Config{})
	follower := newReplica(t, storage.Config{})
	tail := must(follower.Tail(parse("TX.TAIL $ key=k")))
	changed, stop := tail.Watch()
	leader.do("INS k a 1")
	leader.do("INS other a 1")
	follower.install(leader)
	if !closed(changed) {
		t.Fatal("the tail sleeps")
	}
	stop()
	got := must(drain(tail))
	want := leader.do("TX.TAIL 0 key=k")
	if got.String() != want.String() {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestATailReplyIsBoundedInBytes(t *testing.T) {
	r := newReplica(t, storage.Config{})
	for ts := range 6 {
		r.do("INS k %s %d", strings.Repeat("v", storage.MaxValueBytes), ts)
	}
	if got := r.do("TX.TAIL 0"); got.items[0].atom != "4" || len(got.items[1].items) != 4 {
		t.Fatalf("position %v after %d transactions", got.items[0], len(got.items[1].items))
	}
}

// Each transaction adds an entry to two logs, and the one before it is undone.
func TestReadersBesideApplySeeWholeTransactionsInOrder(t *testing.T) {
	const transactions = 400
	r := newReplica(t, storage.Config{PageBytes: 256, MemtableBytes: 8 << 10, L0Limit: 2, StallTimeout: time.Minute})
	r.store.Start()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	var readers sync.WaitGroup
	defer cancel()
	defer readers.Wait()
	for _, filter := range []string{"", "key=a", "prefix=b"} {
		readers.Go(func() {
			if err := follow(ctx, r, filter, transactions); err != nil {
				t.Errorf("tail %q: %v", filter, err)
			}
		})
	}
	readers.Go(func() {
		size := 0
		for size < 2*transactions && ctx.Err() == nil {
			got, err := r.read(parse("GET a"), 0)
			if err != nil || len(got.items)%2 != 0 || len(got.items) < size || strings.Contains(got.String(), "undone") {
				t.Errorf("after %d entries: %.200s, %v", size, got, err)
				return
			}
			size = len(got.items)
		}
	})
	for i := range transactions {
		r.apply(parse(fmt.Sprintf("EXEC INS a undone %d ; EXPECT z 1", i)),
			parse(fmt.Sprintf("EXEC INS a x %d ; INS b x %[1]d ; INS a y %[1]d", i*7919%transactions)))
		if i%100 == 50 {
			check(t, r.store.Flush())
			check(t, r.Restore(r.image()))
		}
	}
}

// follow tails the history as a server does, and requires each t up to last once.
func follow(ctx context.Context, r *replica, filter string, last uint64) error {
	var position uint64
	for position < last {
		tail, err := r.Tail(parse(fmt.Sprint("TX.TAIL ", position, " limit=5 ", filter)))
		if err != nil {
			return err
		}
		changed, stop := tail.Watch()
		select {
		case <-changed:
		case <-ctx.Done():
			return fmt.Errorf("not woken after t %d", position)
		}
		stop()
		got, err := drain(tail)
		if err != nil {
			return err
		}
		for _, tx := range got.items[1].items {
			position++
			if parseUint(tx.items[0].atom) != position || strings.Contains(tx.String(), "undone") {
				return fmt.Errorf("got %v for t %d", tx, position)
			}
		}
		if parseUint(got.items[0].atom) != position {
			return fmt.Errorf("position %v after t %d", got.items[0], position)
		}
	}
	return nil
}

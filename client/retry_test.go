package client

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/tidelogdb/tidelog/transport/resp"
)

func TestWriteOutcomeAfterEachSequenceOfReplies(t *testing.T) {
	const (
		tryAgain = "-TRYAGAIN no leader\r\n"
		unknown  = "-UNKNOWN leader lost\r\n"
		expired  = "-EXPIRED no such writer\r\n"
	)
	for name, test := range map[string]struct {
		replies []string
		ids     string // the writer id of each attempt
		want    []error
	}{
		"retried to success":        {[]string{tryAgain, unknown, hangUp, "+O" + hangUp, ok}, "77777", nil},
		"refused":                   {[]string{"-NOSPACE full\r\n"}, "7", []error{ErrNotWritten, ErrNoSpace}},
		"refused after TRYAGAIN":    {[]string{tryAgain, "-NOPERM no\r\n"}, "77", []error{ErrNotWritten, ErrNoPerm}},
		"doubt outlasts NOSPACE":    {[]string{unknown, tryAgain, "-NOSPACE full\r\n"}, "777", []error{ErrOutcomeUnknown, ErrNoSpace}},
		"doubt outlasts NOPERM":     {[]string{hangUp, "-NOPERM no\r\n"}, "77", []error{ErrOutcomeUnknown, ErrNoPerm}},
		"doubt outlasts a new code": {[]string{hangUp, "-NOVEL\r\n"}, "77", []error{ErrOutcomeUnknown, &ServerError{Code: "NOVEL"}}},
		"UPGRADE is not retried":    {[]string{"-UPGRADE n1 is old\r\n"}, "7", []error{ErrNotWritten, ErrUpgrade}},
		"doubt outlasts UPGRADE":    {[]string{unknown, "-UPGRADE n1 is old\r\n"}, "77", []error{ErrOutcomeUnknown, ErrUpgrade}},
		"a verdict settles doubt":   {[]string{unknown, "-AHEAD too far\r\n"}, "77", []error{ErrNotWritten, ErrAhead}},
		"new id when sure":          {[]string{tryAgain, expired, ok}, "778", nil},
		"no new id in doubt":        {[]string{unknown, expired}, "77", []error{ErrOutcomeUnknown, ErrExpired}},
		"a status other than OK":    {[]string{"+QUEUED\r\n"}, "7", []error{ErrOutcomeUnknown, resp.ErrBadReply}},
		"garbage":                   {[]string{"*x\r\n"}, "7", []error{ErrOutcomeUnknown, resp.ErrBadReply}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFake(t, replyInOrder(test.replies...))
			err := f.client(t).Log("k").Clear(t.Context())
			if test.want == nil {
				must(t, err)
			}
			wantFailure(t, err, test.want...)
			var want []string
			for _, id := range test.ids {
				want = append(want, fmt.Sprintf("ONCE %c 1 TLOG CLR k", id))
			}
			wantCommands(t, f, want...)
		})
	}
}

func TestWriteAfterExpiryInDoubtTakesANewID(t *testing.T) {
	f := newFake(t, replyInOrder(hangUp, "-EXPIRED\r\n", ok))
	log := f.client(t).Log("k")
	wantFailure(t, log.Clear(t.Context()), ErrOutcomeUnknown)
	must(t, log.Drop(t.Context()))
	wantCommands(t, f, "ONCE 7 1 TLOG CLR k", "ONCE 7 1 TLOG CLR k", "ONCE 8 1 TLOG DROP k")
}

func TestCancelledWriteIsInDoubtOnlyIfSent(t *testing.T) {
	// An errgroup cancels with another call's error, which must not pass for this one's.
	ctx, cancel := context.WithCancelCause(t.Context())
	f := newFake(t, func(string) string {
		cancel(writeFailure(false, ErrConflict))
		return stall
	})
	log := f.client(t).Log("k")
	wantFailure(t, log.Clear(ctx), ErrOutcomeUnknown, context.Canceled)
	wantFailure(t, log.Drop(ctx), ErrNotWritten, context.Canceled)
	wantCommands(t, f, "ONCE 7 1 TLOG CLR k")
}

func TestCloseLeavesAWriteInFlightInDoubt(t *testing.T) {
	f := newFake(t, replyInOrder(stall))
	c := f.client(t)
	result := make(chan error)
	go func() { result <- c.Log("k").Clear(t.Context()) }()
	eventually(t, "the write arrives", func() bool { return len(f.seen()) == 1 })
	must(t, c.Close())
	wantFailure(t, <-result, ErrOutcomeUnknown, ErrClosed)
	wantFailure(t, c.Log("k").Clear(t.Context()), ErrNotWritten, ErrClosed)
}

func TestRevokedTokenLeavesAWriteInFlightInDoubt(t *testing.T) {
	f := newFake(t, replyInOrder(stall))
	c := f.client(t)
	result := make(chan error)
	go func() { result <- c.Log("k").Clear(t.Context()) }()
	eventually(t, "the write arrives", func() bool { return len(f.seen()) == 1 })
	f.locked(func() {
		f.token = "new"
		f.probeReply = "-NOAUTH token revoked\r\n"
	})
	wantFailure(t, <-result, ErrOutcomeUnknown, ErrWrongPass)
}

func TestRetryAfterTryAgainUsesAFreshConnection(t *testing.T) {
	f := newFake(t, replyInOrder("-TRYAGAIN\r\n", integer(3)))
	size, err := f.client(t).Log("k").Size(t.Context())
	must(t, err)
	f.locked(func() {
		if size != 3 || f.connIDs[0] == f.connIDs[1] {
			t.Errorf("size %d, asked on connections %v", size, f.connIDs)
		}
	})
}

func TestUnguardedCommandsAreNotResentInDoubt(t *testing.T) {
	f := newFake(t, replyInOrder("-TRYAGAIN\r\n", hangUp))
	c := f.client(t)
	wantFailure(t, c.Log("k").AddBehind(t.Context(), Entry[uint64]{1, []byte("v")}), ErrOutcomeUnknown)
	_, err := c.Do(t.Context(), "NODE", "FLUSH")
	wantFailure(t, err, ErrOutcomeUnknown, ErrUnavailable)
	wantCommands(t, f, "TLOG ADD k BEHIND ENTRIES v 1", "TLOG ADD k BEHIND ENTRIES v 1", "NODE FLUSH")
}

func TestStaleReadDoesNotWaitBehindOneThatNeedsAQuorum(t *testing.T) {
	f := newFake(t, replyInOrder(stall, integer(3)))
	log := f.client(t).Log("k")
	ctx, cancel := context.WithCancel(t.Context())
	waiting := make(chan error, 1)
	go func() {
		_, err := log.Size(ctx)
		waiting <- err
	}()
	eventually(t, "the first read arrives", func() bool { return len(f.seen()) == 1 })
	if size, err := log.Stale().Size(t.Context()); size != 3 || err != nil {
		t.Errorf("stale size %d, %v", size, err)
	}
	cancel()
	wantFailure(t, <-waiting, context.Canceled)
}

func TestConcurrentCallersShareConnectionsAndGetTheirOwnReplies(t *testing.T) {
	f := newFake(t, func(command string) string {
		last := ":" + command[strings.LastIndexByte(command, ' ')+1:] + "\r\n"
		if strings.HasPrefix(command, "ONCE") {
			return array(last, integer(1))
		}
		return last
	})
	c := f.client(t)
	var callers sync.WaitGroup
	for caller := range uint64(64) {
		callers.Go(func() {
			for n := caller * 100; n < caller*100+50; n++ {
				added, addErr := c.Log("k").Add(t.Context(), Entry[uint64]{Timestamp: n})
				count, countErr := c.Log("k").Between(0, n).Count(t.Context())
				if addErr != nil || countErr != nil || added.Tx != TxID(n) || count != int64(n) {
					t.Errorf("call %d got %v, %v and %d, %v", n, added, addErr, count, countErr)
				}
			}
		})
	}
	callers.Wait()
	f.locked(func() {
		if used := slices.Compact(slices.Sorted(slices.Values(f.connIDs))); len(used) > 6 || f.writers != 1 {
			t.Errorf("%d connections and %d writer ids", len(used), f.writers)
		}
	})
}

func TestWriteIDsStayWithinTheWindowOfTheOldestUnfinished(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel() // so that acquire fails where it would wait
	rapid.Check(t, func(t *rapid.T) {
		var window onceWindow
		var held []writeID
		next := uint64(1)
		t.Repeat(map[string]func(*rapid.T){
			"acquire": func(t *rapid.T) {
				for range rapid.IntRange(1, 1500).Draw(t, "count") {
					got, err := window.acquire(ended, func(context.Context) (uint64, error) { return 7, nil })
					if full := len(held) > 0 && next >= held[0].seq+1024; full != (err != nil) {
						t.Fatalf("seq %d: window full is %v, error is %v", next, full, err)
					} else if full {
						return
					}
					if got.seq != next {
						t.Fatalf("seq %d, want %d", got.seq, next)
					}
					held = append(held, got)
					next++
				}
			},
			"release": func(t *rapid.T) {
				from := rapid.IntRange(0, len(held)).Draw(t, "from")
				to := rapid.IntRange(from, len(held)).Draw(t, "to")
				for _, finished := range held[from:to] {
					window.release(finished, false)
				}
				held = slices.Delete(held, from, to)
			},
		})
	})
}

func TestWritersBeyondTheWindowWaitAndThenGo(t *testing.T) {
	script, release := gated(t, replyInOrder(ok))
	f := newFake(t, script)
	c := f.client(t)
	var callers sync.WaitGroup
	for range 3 * onceWindowSize {
		callers.Go(func() {
			if err := c.Log("k").Clear(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
	eventually(t, "a caller waits for the window", func() bool {
		c.once.mu.Lock()
		defer c.once.mu.Unlock()
		return c.once.writer != nil && c.once.writer.next == onceWindowSize+1 && c.once.changed != nil
	})
	release()
	callers.Wait()
	if distinct := slices.Compact(slices.Sorted(slices.Values(f.seen()))); len(distinct) != 3*onceWindowSize {
		t.Errorf("%d distinct writes arrived", len(distinct))
	}
}

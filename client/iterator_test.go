package client

import (
	"context"
	"iter"
	"slices"
	"strconv"
	"testing"
	"time"
)

// collect takes up to limit elements, and the error that ended the iteration.
func collect[E any](seq iter.Seq2[E, error], limit int) (elements []E, err error) {
	for element, err := range seq {
		if err != nil {
			return elements, err
		}
		elements = append(elements, element)
		if len(elements) == limit {
			break
		}
	}
	return elements, nil
}

func entryReply(ts int) string { return array(bulk("v"), integer(ts)) }

func txReply(id int) string {
	return array(integer(id), integer(1000), array(array(bulk("drop"), bulk("k"))))
}

func wantIDs(t *testing.T, txs []Transaction, want ...TxID) {
	t.Helper()
	var got []TxID
	for _, tx := range txs {
		got = append(got, tx.ID)
	}
	if !slices.Equal(got, want) {
		t.Errorf("transactions %v, want %v", got, want)
	}
}

func TestEntriesResumeAtTheCursorAndHonourTheLimit(t *testing.T) {
	f := newFake(t, replyInOrder(
		array(bulk("c1"), array(entryReply(9), entryReply(8))),
		"*2\r\n"+bulk("lost")+"*2\r\n"+entryReply(7)+hangUp,
		array(bulk("c2"), array(entryReply(7))),
	))
	entries, err := collect(f.client(t).Log("k").Stale().All().Since(2).Reverse().Limit(3).Entries(t.Context()), 0)
	if err != nil || len(entries) != 3 || entries[2].Timestamp != 7 {
		t.Errorf("entries %v, %v", entries, err)
	}
	wantCommands(t, f, "TLOG PAGE k 2 + REV LIMIT 3 STALE",
		"TLOG PAGE k 2 + REV LIMIT 1 AFTER c1 STALE", "TLOG PAGE k 2 + REV LIMIT 1 AFTER c1 STALE")
}

func TestKeysArePaged(t *testing.T) {
	var page []string
	for i := range keysPerPage {
		page = append(page, bulk("p"+strconv.Itoa(1000+i)))
	}
	f := newFake(t, replyInOrder(array(page...), array(bulk("p2"))))
	keys, err := collect(f.client(t).Keys(t.Context(), KeysOptions{Prefix: "p"}), 0)
	if err != nil || len(keys) != keysPerPage+1 {
		t.Errorf("%d keys, %v", len(keys), err)
	}
	wantCommands(t, f, "TLOG KEYS PREFIX p LIMIT 1000", "TLOG KEYS PREFIX p AFTER p1999 LIMIT 1000")
}

func TestHistoryResumesAfterTheLastWholeTransaction(t *testing.T) {
	f := newFake(t, replyInOrder("*3\r\n"+txReply(4)+txReply(6)[:30]+hangUp, "-TRYAGAIN\r\n", array(txReply(6), txReply(7))))
	txs, err := collect(f.client(t).History(t.Context(), AtTime(time.UnixMicro(1500)), AtTx(9), ByKey("k")), 0)
	must(t, err)
	wantIDs(t, txs, 4, 6, 7)
	wantCommands(t, f, "TX RANGE @2 9 KEY k", "TX RANGE 5 9 KEY k", "TX RANGE 5 9 KEY k")
}

func TestTailResumesWithoutGapOrRepeatAndReportsTruncation(t *testing.T) {
	f := newFake(t, replyInOrder(
		array(integer(10), array()),
		"*2\r\n:20\r\n*2\r\n"+txReply(11)+txReply(12)[:30]+hangUp,
		array(integer(20), array(txReply(12))),
		"-TRUNCATED the oldest is 30\r\n",
	))
	txs, err := collect(f.client(t).Tail(t.Context(), 3, ByPrefix("k")), 0)
	wantFailure(t, err, ErrTruncated)
	wantIDs(t, txs, 11, 12)
	wantCommands(t, f, "TX TAIL 3 PREFIX k", "TX TAIL 10 PREFIX k BLOCK 30000", "TX TAIL 11 PREFIX k", "TX TAIL 20 PREFIX k BLOCK 30000")
}

func TestBlockedTailLeavesAHungNode(t *testing.T) {
	t.Parallel()
	first := newFake(t, replyInOrder(array(integer(1), array(txReply(1))), stall))
	second := newFake(t, replyInOrder(array(integer(2), array(txReply(2)))))
	first.follow(first.addr, second.addr)
	c := connect(t, Options{Addrs: []string{first.addr}, ProbeTimeout: 500 * time.Millisecond})
	var txs []Transaction
	for tx, err := range c.Tail(t.Context(), 0, Filter{}) {
		must(t, err)
		txs = append(txs, tx)
		if len(txs) == 2 {
			break
		}
		first.locked(func() { first.frozen = true })
	}
	wantIDs(t, txs, 1, 2)
	wantCommands(t, second, "TX TAIL 1")
}

func TestTimeoutBoundsATailsOutageButNotItsWait(t *testing.T) {
	t.Parallel()
	const timeout = 500 * time.Millisecond
	script := replyInOrder(array(integer(0), array()), array(integer(1), array(txReply(1))), "-TRYAGAIN no quorum\r\n")
	f := newFake(t, func(command string) string {
		if command == "TX TAIL 0 BLOCK 30000" {
			sleep(t.Context(), 2*timeout)
		}
		return script(command)
	})
	txs, err := collect(connect(t, Options{Addrs: []string{f.addr}, Timeout: timeout}).Tail(t.Context(), 0, Filter{}), 0)
	wantIDs(t, txs, 1)
	wantFailure(t, err, context.DeadlineExceeded, ErrTryAgain)
}

func TestBlockedTailEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	f := newFake(t, func(string) string {
		cancel()
		return stall
	})
	_, err := collect(f.client(t).Tail(ctx, 0, Filter{}), 0)
	wantFailure(t, err, context.Canceled)
}

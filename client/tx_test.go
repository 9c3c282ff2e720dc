package client

import (
	"testing"
	"time"
)

const queued = "+QUEUED\r\n"

func TestTransactionIsResentWholeUnderOneWriteID(t *testing.T) {
	f := newFake(t, replyInOrder(ok, queued, queued, queued, hangUp,
		ok, queued, queued, queued, array(ok, array(integer(5), integer(1)), integer(2))))
	c := f.client(t)
	tx := c.NewTx()
	c.Log("a").In(tx).Expect(4)
	added := c.SignedLog("b").WithTTL(time.Microsecond).In(tx).Add(Entry[int64]{-1, []byte("v")})
	count := c.Log("a").Stale().All().In(tx).Count()
	must(t, tx.Commit(t.Context()))
	if added.Value() != (AddResult{5, 1}) || count.Value() != 2 {
		t.Errorf("results %v and %v", added.Value(), count.Value())
	}
	wantFailure(t, tx.Commit(t.Context()), ErrClosed)
	attempt := []string{"MULTI", "TLOG EXPECT a 4", "TLOG ADD b TTL 1 ENTRIES v -1", "TLOG COUNT a - +", "ONCE 7 1 EXEC"}
	wantCommands(t, f, append(attempt, attempt...)...)
}

func TestAbortedTransactionReportsWhyItWasNotQueued(t *testing.T) {
	c := newFake(t, replyInOrder(ok, "-NOPERM not your key\r\n", "-EXECABORT\r\n")).client(t)
	tx := c.NewTx()
	c.Log("a").In(tx).Drop()
	wantFailure(t, tx.Commit(t.Context()), ErrNotWritten, ErrNoPerm)
}

func TestStepThatRanOutsideItsTransactionLeavesDoubt(t *testing.T) {
	f := newFake(t, replyInOrder("-TRYAGAIN\r\n", ok, "-ERR EXEC without MULTI\r\n"))
	c := f.client(t)
	tx := c.NewTx()
	c.Log("a").In(tx).Drop()
	wantFailure(t, tx.Commit(t.Context()), ErrOutcomeUnknown)
}

func TestTransactionOfReadsNeedsNoWriterID(t *testing.T) {
	f := newFake(t, replyInOrder(ok, queued, array(integer(2))))
	c := f.client(t)
	tx := c.NewTx()
	c.Log("a").In(tx).Size()
	must(t, tx.Commit(t.Context()))
	wantCommands(t, f, "MULTI", "TLOG SIZE a", "EXEC")
}

func TestBadArgumentsAreRefusedBeforeAnythingIsSent(t *testing.T) {
	f := newFake(t, replyInOrder(ok))
	c := f.client(t)
	ctx := t.Context()
	wantFailure(t, c.Log("k").All().Limit(1).Delete(ctx), ErrNotWritten, ErrBadCommand)
	wantFailure(t, c.Log("k").Trim(ctx, -1), ErrNotWritten, ErrBadCommand)
	wantFailure(t, c.Log("k").Create(ctx, LogOptions{TTL: -1}), ErrNotWritten, ErrBadCommand)
	wantFailure(t, c.Log(string(make([]byte, maxKeyBytes+1))).Drop(ctx), ErrNotWritten, ErrTooBig)
	wantFailure(t, c.Log("k").Insert(ctx, 1, make([]byte, maxValueBytes+1)), ErrNotWritten, ErrTooBig)

	tx := c.NewTx()
	for range 20 {
		c.Log("k").In(tx).Insert(1, make([]byte, maxValueBytes))
	}
	wantFailure(t, tx.Commit(ctx), ErrNotWritten, ErrTooBig)
	tx = c.NewTx()
	f.client(t).Log("k").In(tx).Drop()
	wantFailure(t, tx.Commit(ctx), ErrNotWritten, ErrBadCommand)
	wantCommands(t, f)
}

package service

import (
	"runtime"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

func TestLongReadsShareHalfOfTheCoresOnlyWhileThereAreWrites(t *testing.T) {
	const readers = 64
	var all turns
	lastStart := func(now time.Time, lastTx storage.TxID) (wait time.Duration) {
		for range readers {
			wait = all.take(now, lastTx).Sub(now)
		}
		return wait
	}
	now := time.Now()
	want := (readers - 1) * (turnLength / time.Duration(max(runtime.GOMAXPROCS(0)/2, 1)))
	if got := lastStart(now, 1); got != want {
		t.Errorf("beside writes, the last reader waits %v, want %v", got, want)
	}
	if got := lastStart(now.Add(2*quietAfter), 1); got != 0 {
		t.Errorf("without writes, the last reader waits %v", got)
	}
}

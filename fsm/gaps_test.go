package fsm

import (
	"errors"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
)

func (r *replica) restoreAndSkip(n uint64) {
	image := r.image()
	check(r.t, SkipTransactions(image, n))
	r.restart(image)
}

func (r *replica) expectAll(script string) {
	r.t.Helper()
	for line := range strings.Lines(strings.TrimSpace(script)) {
		command, want, _ := strings.Cut(strings.TrimSpace(line), " => ")
		r.expect(command, want)
	}
}

// tailed returns the position after a tail, and the numbers of the transactions that it got.
func (r *replica) tailed(from string) string {
	got := r.do("TX.TAIL %s", from)
	if got.failed() {
		return got.atom
	}
	text := got.items[0].atom + ":"
	for _, tx := range got.items[1].items {
		text += " " + tx.items[0].atom
	}
	return text
}

func (r *replica) expectTails(want map[string]string) {
	r.t.Helper()
	for from, want := range want {
		if got := r.tailed(from); got != want {
			r.t.Errorf("a tail after %s gave %s, want %s", from, got, want)
		}
	}
}

func TestHistoryCrossesAGapAndRefusesWhatLiesInside(t *testing.T) {
	r := newReplica(t, storage.Config{})
	r.expectAll("ADD k a 1 => [1 1]\nADD k b 2 => [2 1]")
	r.restoreAndSkip(60)
	r.restoreAndSkip(40)
	r.expectAll("TX.NOW => 2\nADD k a 1 => [2 0]\nTX.DATA 3 => -TRUNCATED\nTX.DATA 103 => -BADCOMMAND")
	r.expectTails(map[string]string{"1": "2: 2", "2": "2:", "3": "-TRUNCATED", "102": "-TRUNCATED", "103": "-BADCOMMAND"})
	r.expectAll("ADD k c 3 => [103 1]\nADD other d 4 => [104 1]")
	for range 2 { // in memory, and in files
		r.expectAll(`
			TX.IDS - + => [1 2 103 104]
			TX.IDS 2 50 => [2]
			TX.IDS 50 60 => []
			TX.IDS 50 104 => [103]
			TX.IDS 2 50 prefix=k => [2]
			TX.KEYS 3 103 => []
			TX.DATA 102 => -TRUNCATED
			EXPECT k 3 => -CONFLICT
			EXPECT k 103 => OK`)
		r.expectTails(map[string]string{"2": "104: 103 104", "6": "-TRUNCATED", "102": "-TRUNCATED", "103": "104: 104"})
		check(t, r.store.Compact())
		r.restart(r.image())
	}
	r.expectAll("TX.TRIM 50 => OK\nTX.IDS 3 + => [103 104]\nTX.IDS 2 + => -TRUNCATED")
	r.expectTails(map[string]string{"1": "-TRUNCATED", "2": "104: 103 104", "-": "104: 103 104"})
}

func TestLongListOfTransactionsIsCountedAcrossAGap(t *testing.T) {
	const half = 12_000
	r := newReplica(t, storage.Config{})
	for _, key := range []string{"before", "after"} {
		commands := make([]*Command, half)
		for i := range commands {
			commands[i] = &Command{Op: OpInsert, Key: key, Entries: []Entry{{Stamp: Stamp{Bits: uint64(i)}}}}
		}
		r.apply(commands...)
		r.restoreAndSkip(1000)
	}
	if got := r.do("TX.IDS - +"); len(got.items) != 2*half {
		t.Errorf("got %d numbers", len(got.items))
	}
}

func TestSkipPastTheLastNumbersIsRefused(t *testing.T) {
	r := newReplica(t, storage.Config{})
	for _, n := range []uint64{1 << 46, 1<<64 - 1} {
		if err := SkipTransactions(r.image(), n); !errors.Is(err, storage.ErrTooBig) {
			t.Errorf("a skip of %d gave %v", n, err)
		}
	}
}

func TestHistoryIsFittedToTheDiskUnlessAnOperatorHasChosen(t *testing.T) {
	for setting, fitted := range map[string]bool{
		"TICK": true, "TX.RETENTION 3600000": true, "TX.RETENTION never": false,
		"TX.MAXBYTES 0": false, "TX.MAXBYTES 1000000": false, "TX.MAXBYTES 4294967296": false,
	} {
		r := newReplica(t, storage.Config{PageBytes: 256})
		r.expectAll("RAISE 2 => OK\n" + setting + " => OK")
		for i := range 200 {
			r.do("INS k v%d %[1]d", i)
		}
		r.restart(r.image())
		trim, err := r.FitHistory(r.store.Stats().HistoryBytes / 2)
		check(t, err)
		if (trim != nil) != fitted || fitted && (trim.To.Bits < 50 || trim.To.Bits > 150) {
			t.Errorf("after %s, half the space gives %+v", setting, trim)
		}
	}
}

package check

import (
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

// tailsWhole checks that each tail equals the journal, filtered by the tail's prefix.
func tailsWhole(h *history.History, f *findings) {
	for i, tx := range h.Journal {
		if tx.T != uint64(i+1) {
			f.addf("transaction %d of the journal has the t %d", i+1, tx.T)
		}
	}
	for _, tail := range h.Tails {
		var want []history.Tx
		for _, tx := range h.Journal {
			tx.Changes = slices.DeleteFunc(slices.Clone(tx.Changes), func(c history.Change) bool {
				return !strings.HasPrefix(c.Key, tail.Prefix)
			})
			if len(tx.Changes) > 0 || tail.Prefix == "" {
				want = append(want, tx)
			}
		}
		same := 0
		for same < min(len(want), len(tail.Txs)) && reflect.DeepEqual(want[same], tail.Txs[same]) {
			same++
		}
		got := tail.Txs[same:]
		want = want[same:]
		if len(got)+len(want) > 0 || tail.Error != "" {
			f.addf("after %d transactions, the tail via %s has %v and the journal %v. %s",
				same, tail.Via, got[:min(1, len(got))], want[:min(1, len(want))], tail.Error)
		}
	}
}

func replicasAgree(h *history.History, f *findings) {
	if len(h.Replicas) == 0 {
		f.addf("no replica could be read")
		return
	}
	tl := replay(h.Journal)
	first := h.Replicas[0]
	keys := map[string]bool{}
	for key := range tl.revisions {
		keys[key] = true
	}
	for _, r := range h.Replicas {
		for key := range r.Logs {
			keys[key] = true
		}
	}
	for _, r := range h.Replicas {
		for _, key := range slices.Sorted(maps.Keys(keys)) {
			want := log(first.Logs[key])
			source := first.Name
			if hasReplayedEntries(key) {
				want = tl.at(key, tl.last()).log
				source = "the journal"
			}
			if got := log(r.Logs[key]); !got.equal(want) {
				f.addf("%s is %.600s on %s, and %.600s by %s", key, got, r.Name, want, source)
			}
		}
		if r.JournalSum != first.JournalSum {
			f.addf("%s and %s have different histories", r.Name, first.Name)
		}
		if r.Digest != first.Digest {
			f.addf("%s has the digest %s, and %s has %s", r.Name, r.Digest, first.Name, first.Digest)
		}
	}
}

package check

import (
	"cmp"
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

// clockSlack allows for a leader that reads the others' clocks over slow links: it
// is wrong by up to half a round trip, and waits a second for one.
const clockSlack = time.Second

func millisAt(h *history.History, d time.Duration) int64 { return h.Start.Add(d).UnixMilli() }

// commits returns the ops that say which transaction they were, and that
// transaction's instant.
func commits(h *history.History) (ops []*history.Op, instants map[*history.Op]int64) {
	instants = map[*history.Op]int64{}
	steps(h, history.Add, func(op *history.Op, s history.Step) {
		if t := s.Result.T; ordered(op) && s.Result.Added > 0 && t >= 1 && t <= uint64(len(h.Journal)) {
			ops = append(ops, op)
			instants[op] = h.Journal[t-1].InstantMillis
		}
	})
	return ops, instants
}

// clockTrue ties the cluster clock to the real one, and expiryOnTime ties expiry to
// the cluster clock.
func clockTrue(h *history.History, f *findings) {
	for i := 1; i < len(h.Journal); i++ {
		before := h.Journal[i-1]
		tx := h.Journal[i]
		if tx.InstantMillis < before.InstantMillis {
			f.addf("the clock ran backwards from %v to %v", before, tx)
		}
	}
	ops, instants := commits(h)
	for _, op := range ops {
		if at := instants[op]; at < millisAt(h, op.Call-clockSlack) || at > millisAt(h, op.Return+clockSlack) {
			f.addf("%v is stamped %d ms after its call", op, at-millisAt(h, op.Call))
		}
	}
}

// clockBounds bounds the cluster clock during a read, by the writes before and after it.
type clockBounds struct {
	byReturn, byCall []*history.Op
	reached, ahead   []int64 // the highest instant in byReturn[:i], and the lowest in byCall[i:]
}

func newClockBounds(h *history.History) clockBounds {
	ops, instants := commits(h)
	b := clockBounds{
		byReturn: slices.SortedFunc(slices.Values(ops), func(a, b *history.Op) int { return cmp.Compare(a.Return, b.Return) }),
		byCall:   slices.SortedFunc(slices.Values(ops), func(a, b *history.Op) int { return cmp.Compare(a.Call, b.Call) }),
		reached:  make([]int64, len(ops)+1),
		ahead:    make([]int64, len(ops)+1),
	}
	b.ahead[len(ops)] = int64(never)
	for i, op := range b.byReturn {
		b.reached[i+1] = max(b.reached[i], instants[op])
	}
	for i, op := range slices.Backward(b.byCall) {
		b.ahead[i] = min(b.ahead[i+1], instants[op])
	}
	return b
}

func (b clockBounds) during(op *history.Op) (atLeast, atMost int64) {
	returnedBefore := sort.Search(len(b.byReturn), func(i int) bool { return b.byReturn[i].Return >= op.Call })
	firstCalledAfter := sort.Search(len(b.byCall), func(i int) bool { return b.byCall[i].Call > op.Return })
	return b.reached[returnedBefore], b.ahead[firstCalledAfter]
}

func expiryOnTime(h *history.History, f *findings) {
	committed := map[history.Entry]int64{}
	expires := map[history.Entry]int64{}
	for _, tx := range h.Journal {
		for _, c := range tx.Changes {
			if c.Kind == history.Add && strings.HasPrefix(c.Key, history.ExpiringPrefix) {
				committed[c.Entry] = tx.InstantMillis
				expires[c.Entry] = c.ExpiresMillis
			}
		}
	}
	steps(h, history.Add, func(op *history.Op, s history.Step) {
		if at, found := committed[s.Entry]; found && expires[s.Entry] != at+s.TTL.Milliseconds() {
			f.addf("%v has a TTL of %v, and expires after %d ms", op, s.TTL, expires[s.Entry]-at)
		}
	})
	bounds := newClockBounds(h)
	end := time.Duration(0)
	for _, e := range h.Events {
		end = max(end, e.At)
	}
	for _, all := range observations(h) {
		for _, read := range all {
			if read.Kind != history.Read || !strings.HasPrefix(read.Key, history.ExpiringPrefix) {
				continue
			}
			atLeast, atMost := bounds.during(read.Op)
			returned := read.Return
			if returned == never {
				returned = end
			}
			atMost = min(atMost, millisAt(h, returned+clockSlack))
			for _, e := range read.Result.Entries {
				if expires[e] <= atLeast {
					f.addf("%v expired at %d, and is in %v at %d or later", e, expires[e], read.Op, atLeast)
				}
			}
			for _, add := range all {
				if e := add.Entry; add.Result.Added > 0 && add.Return < read.Call && expires[e] > atMost && read.rulesOut(e) {
					f.addf("%v is missing %d ms early from %v", e, expires[e]-atMost, read.Op)
				}
			}
		}
	}
}

package check

import (
	"cmp"
	"slices"
	"sort"
	"strings"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

// timeline is the journal replayed: each key's state after each change to it.
// Keys outside the groups and rooms have versions, but their entries are not kept.
type timeline struct {
	journal   []history.Tx
	revisions map[string][]revision
}

type revision struct {
	t uint64
	log
}

func hasReplayedEntries(key string) bool { return history.Group(key) != "" || history.IsRoom(key) }

func replay(journal []history.Tx) timeline {
	tl := timeline{journal, map[string][]revision{}}
	for i, tx := range journal {
		for _, c := range tx.Changes {
			next := revision{t: uint64(i + 1)}
			if hasReplayedEntries(c.Key) {
				next.log = tl.at(c.Key, next.t).after(c)
			}
			tl.revisions[c.Key] = append(tl.revisions[c.Key], next)
		}
	}
	return tl
}

func (tl timeline) last() uint64 { return uint64(len(tl.journal)) }

// split returns a key's revisions up to t, and those after it.
func (tl timeline) split(key string, t uint64) (past, future []revision) {
	all := tl.revisions[key]
	i := sort.Search(len(all), func(i int) bool { return all[i].t > t })
	return all[:i], all[i:]
}

func (tl timeline) at(key string, t uint64) revision {
	if past, _ := tl.split(key, t); len(past) > 0 {
		return past[len(past)-1]
	}
	return revision{}
}

// run returns the changes that an op makes right after transaction t, and whether
// it then gets the replies that it got.
func (tl timeline) run(op *history.Op, t uint64) (changes []history.Change, agrees bool) {
	written := map[string]revision{}
	for _, s := range op.Steps {
		r, found := written[s.Key]
		if !found {
			r = tl.at(s.Key, t)
		}
		if s.Kind == history.Expect && r.t != s.N {
			return nil, op.Outcome != history.OK
		}
		if op.Outcome == history.OK && (!r.explains(s) || s.Kind == history.Info && s.Result.Version != r.t) {
			return nil, false
		}
		if c, changed := r.effect(s); changed {
			changes = append(changes, c)
			written[s.Key] = revision{t + 1, r.after(c)}
		}
	}
	return changes, op.Outcome != history.Conflict
}

// fitsAsRead reports whether an op can have run right after transaction t, to no effect.
func (tl timeline) fitsAsRead(op *history.Op, t uint64) bool {
	changes, agrees := tl.run(op, t)
	return agrees && len(changes) == 0
}

// fitsAsWrite reports whether an op can be the transaction t.
func (tl timeline) fitsAsWrite(op *history.Op, t uint64) bool {
	changes, agrees := tl.run(op, t-1)
	if !agrees || len(changes) == 0 {
		return false
	}
	return slices.EqualFunc(changes, tl.journal[t-1].Changes, func(ours, theirs history.Change) bool {
		theirs.ExpiresMillis = 0 // see expiryOnTime
		return ours == theirs
	})
}

// place returns the earliest point in the journal, from floor on, that fits an op.
func (tl timeline) place(op *history.Op, floor uint64) (t uint64, fits bool) {
	if t, told := op.T(); told {
		return t, t <= tl.last() && (t >= floor && tl.fitsAsRead(op, t) || t > floor && tl.fitsAsWrite(op, t))
	}
	t = floor
	for !tl.fitsAsRead(op, t) {
		next := tl.last() + 1
		for _, s := range op.Steps {
			if _, future := tl.split(s.Key, t); len(future) > 0 {
				next = min(next, future[0].t)
			}
		}
		t = next
		if t > tl.last() || tl.fitsAsWrite(op, t) {
			return t, t <= tl.last()
		}
	}
	return t, true
}

// serializable takes the journal as the claim of one order for all keys, and tests
// it: every op must fit into it, no earlier than those that returned before its
// call, and every transaction must be some op. Placing each op as early as it can
// go leaves the most room for the others, so no search is needed.
func serializable(h *history.History, f *findings) {
	tl := replay(h.Journal)
	byCall := slices.SortedFunc(slices.Values(h.Ops), func(a, b *history.Op) int { return cmp.Compare(a.Call, b.Call) })
	byReturn := slices.SortedFunc(slices.Values(h.Ops), func(a, b *history.Op) int { return cmp.Compare(a.Return, b.Return) })
	places := map[*history.Op]uint64{}
	floors := map[*history.Op]uint64{}
	var latest *history.Op // has the highest place of those that have returned
	for _, op := range byCall {
		for ; byReturn[0].Return < op.Call; byReturn = byReturn[1:] {
			if places[byReturn[0]] > places[latest] {
				latest = byReturn[0]
			}
		}
		floors[op] = places[latest]
		switch first := op.Steps[0]; {
		case f.full():
			return
		case first.Kind == history.Read && strings.HasPrefix(first.Key, history.ExpiringPrefix):
		case history.IsRoom(first.Key) && op.Writes():
			// The model has no options, so the journal says what these did. Reads must fit that.
			places[op], _ = op.T()
		case op.Stale && op.Outcome == history.OK:
			if _, fits := tl.place(op, 0); !fits {
				f.addf("the stale %v shows a state that never was", op)
			}
		case ordered(op):
			if t, fits := tl.place(op, floors[op]); fits {
				places[op] = t
			} else {
				f.addf("%v fits nowhere from t %d on, which was reached by %v", op, floors[op], latest)
			}
		}
	}
	findAuthors(h, tl, floors, f)
}

func findAuthors(h *history.History, tl timeline, floors map[*history.Op]uint64, f *findings) {
	type target struct{ key, value string } // the value is empty for all but inserts
	writers := map[target][]*history.Op{}
	for _, op := range h.Ops {
		for _, s := range op.Steps {
			if to := (target{s.Key, s.Entry.Value}); s.Writes() && op.Outcome != history.Refused && op.Repeats == 0 {
				writers[to] = append(writers[to], op)
			}
		}
	}
	for i, tx := range h.Journal {
		t := uint64(i + 1)
		if len(tx.Changes) == 0 || history.IsRoom(tx.Changes[0].Key) {
			continue
		}
		first := tx.Changes[0]
		candidates := writers[target{first.Key, first.Entry.Value}]
		isAuthor := func(op *history.Op) bool { return floors[op] < t && tl.fitsAsWrite(op, t) }
		if !slices.ContainsFunc(candidates, isAuthor) {
			f.addf("no operation explains the transaction %v", tx)
		}
	}
}

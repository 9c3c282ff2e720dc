package plan

import (
	"cmp"
	"math"
)

// item is a run or a file that may be merged with its neighbours.
type item struct {
	bytes int64
	// busy items take no part.
	busy bool
	// It arrived from first to last, and must not be merged into anything that took
	// longer than maxWidth to arrive, unless that is 0.
	first, last, maxWidth int64
}

// tiering says which neighbours are worth merging: at least minItems, of which the
// largest is at most ratio times the others. A row's run thus grows by a factor each
// time that it is merged, so n rows lie in O(log n) runs and each is written O(log n) times.
type tiering struct {
	minItems int
	ratio    float64
}

var (
	busyTiering = tiering{minItems: 4, ratio: 2.0 / 3}
	// idleTiering spends work that nothing else wants on leaving reads fewer runs.
	idleTiering = tiering{minItems: 2, ratio: 2}
)

func tieringFor(idle bool, maxItems int) tiering {
	if idle || maxItems < busyTiering.minItems {
		return idleTiering
	}
	return busyTiering
}

// window is the items from one up to another.
type window struct {
	from, to int
	bytes    int64
}

func (w window) empty() bool { return w.from == w.to }

// cost is what it takes to be left with one item less.
func (w window) cost() int64 { return w.bytes / int64(w.to-w.from-1) }

// choose returns the cheapest worthwhile window, widened as far as it stays worthwhile.
func (t tiering) choose(items []item, maxItems int) (best window) {
	var all []window
	for from := range items {
		all = t.appendWindows(all, items, from, maxItems)
	}
	for _, w := range all {
		if best.empty() || w.cost() < best.cost() {
			best = w
		}
	}
	cheapest := best
	for _, w := range all {
		if w.from <= cheapest.from && w.to >= cheapest.to && w.to-w.from > best.to-best.from && w.bytes <= maxWidening*cheapest.bytes {
			best = w
		}
	}
	return best
}

// maxWidening keeps a cheap merge from waiting for a long one.
const maxWidening = 16

// appendWindows appends the worthwhile windows that start at an item.
func (t tiering) appendWindows(all []window, items []item, from, maxItems int) []window {
	w := window{from: from, to: from}
	var largest int64
	maxWidth := int64(math.MaxInt64)
	for w.to < min(len(items), from+maxItems) && !items[w.to].busy {
		next := items[w.to]
		maxWidth = min(maxWidth, cmp.Or(next.maxWidth, maxWidth))
		if w.to > from && next.last-items[from].first > maxWidth {
			break
		}
		w.to++
		w.bytes += next.bytes
		largest = max(largest, next.bytes)
		if w.to-from >= t.minItems && float64(largest) <= t.ratio*float64(w.bytes-largest) {
			all = append(all, w)
		}
	}
	return all
}

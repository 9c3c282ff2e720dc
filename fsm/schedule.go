package fsm

import (
	"cmp"
	"slices"
	"sort"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

const (
	// slotMillis is how late a tick may come, before the time to commit it.
	slotMillis = 100
	// maxStretches bounds the schedule. Past it the nearest stretches are joined,
	// which costs needless ticks but never a late one.
	maxStretches = 4096
	// endOfTime lies past the year 10,000. What outlives it needs no tick.
	endOfTime storage.Instant = 1 << 48
)

// schedule holds the times at which something may expire or fall below a cutoff,
// so that the leader moves the clock then and only then.
type schedule []stretch

// stretch is a run of slots, both ends included. Slot n ends at n*slotMillis.
type stretch struct{ first, last int64 }

func slotOf(at storage.Instant) int64 { return (max(int64(at), 1)-1)/slotMillis + 1 }

func (s *schedule) add(from, to storage.Instant) {
	if from > endOfTime {
		return
	}
	list := *s
	add := stretch{slotOf(from), slotOf(min(to, endOfTime))}
	i := sort.Search(len(list), func(i int) bool { return list[i].last >= add.first-1 })
	j := i
	for ; j < len(list) && list[j].first <= add.last+1; j++ {
		add = stretch{min(add.first, list[j].first), max(add.last, list[j].last)}
	}
	*s = slices.Replace(list, i, j, add)
	if len(*s) > maxStretches {
		s.coarsen()
	}
}

// addLog schedules the entries of a log whose Retain has changed. It finds their
// slots one by one, with up to maxScans, and takes the rest as one stretch.
func (s *schedule) addLog(log storage.Log, maxScans int) (scans int, err error) {
	options := log.Options()
	rest := storage.Range{OpenFrom: true, To: options.TimestampAt(endOfTime)}
	for ; scans < maxScans; scans++ {
		oldest, found, err := first(log.Oldest(rest))
		if !found {
			return scans, err
		}
		at := options.Outlives(oldest.Timestamp)
		s.add(at, at)
		// Go on with the entries that outlive this slot.
		end := storage.Instant(slotOf(at)*slotMillis - options.Retain.Milliseconds())
		rest.OpenFrom = false
		rest.From = options.TimestampAt(end)
	}
	oldest, _, err := first(log.Oldest(rest))
	if err != nil {
		return scans, err
	}
	newest, found, err := first(log.Newest(rest))
	if found {
		s.add(options.Outlives(oldest.Timestamp), options.Outlives(newest.Timestamp))
	}
	return scans, err
}

// coarsen closes the narrower half of the gaps.
func (s *schedule) coarsen() {
	list := *s
	gaps := make([]int, len(list)-1)
	for i := range gaps {
		gaps[i] = i
	}
	width := func(i int) int64 { return list[i+1].first - list[i].last }
	slices.SortStableFunc(gaps, func(a, b int) int { return cmp.Compare(width(a), width(b)) })
	open := gaps[len(gaps)/2:]
	slices.Sort(open)
	var joined schedule
	start := 0
	for _, end := range append(open, len(list)-1) {
		joined = append(joined, stretch{list[start].first, list[end].last})
		start = end + 1
	}
	*s = joined
}

// pass forgets the slots that the clock has reached.
func (s *schedule) pass(now storage.Instant) {
	list := *s
	done := int64(now) / slotMillis
	list = list[sort.Search(len(list), func(i int) bool { return list[i].last > done }):]
	if len(list) > 0 {
		list[0].first = max(list[0].first, done+1)
	}
	*s = list
}

func (s schedule) next() storage.Instant {
	if len(s) == 0 {
		return storage.Never
	}
	return storage.Instant(s[0].first * slotMillis)
}

func (s schedule) append(buf []byte) []byte {
	buf = codec.AppendUints(buf, uint64(len(s)))
	for _, st := range s {
		buf = codec.AppendUints(buf, uint64(st.first), uint64(st.last-st.first))
	}
	return buf
}

func decodeSchedule(d *codec.Decoder) (s schedule) {
	var previous uint64
	end := uint64(slotOf(endOfTime))
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		first := d.Uint()
		length := d.Uint()
		if first <= previous || first > end || length > end-first {
			d.Fail("the schedule is out of order")
		}
		previous = first + length
		s = append(s, stretch{int64(first), int64(previous)})
	}
	return s
}

package workload

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

const (
	roomCount = 400
	// burstEntries are more than the engine deletes one by one, so the delete of a burst
	// leaves a range tombstone.
	burstEntries = 20
	// keptBursts go undeleted, so that most are in segments by their turn.
	keptBursts = 8
)

// rooms makes up one process's operations on many small logs.
type rooms struct {
	generator *generator
	random    *rand.Rand
	// posts and bursts have the step that deletes each of those sent so far.
	posts, bursts []history.Step
}

func (r *rooms) next() (*history.Op, func()) {
	d := opBuilder{Rand: r.random, op: r.generator.newOp()}
	switch n := d.IntN(20); {
	case n < 3 && len(r.posts) > 0:
		d.step(r.takeAny(&r.posts))
	case n < 5 && len(r.bursts) > keptBursts:
		d.step(r.takeAny(&r.bursts))
	case n < 7:
		r.burst(d)
	case n < 8:
		d.step(history.Step{Kind: history.Drop, Key: r.anyRoom()})
	case n < 10:
		d.step(history.Step{Kind: history.MaxLen, Key: r.anyRoom(), N: 1 + d.Uint64N(4)})
	case n < 13:
		d.step(history.Step{Kind: history.Read, Key: r.anyRoom()})
	default:
		for range 1 + d.IntN(12) {
			r.post(d)
		}
	}
	return d.op, func() {}
}

func (r *rooms) anyRoom() string { return fmt.Sprint(history.RoomPrefix, r.random.IntN(roomCount)) }

func (r *rooms) takeAny(steps *[]history.Step) history.Step {
	i := r.random.IntN(len(*steps))
	step := (*steps)[i]
	*steps = slices.Delete(*steps, i, i+1)
	return step
}

// post adds an entry to a room. One in four is late, by any amount.
func (r *rooms) post(d opBuilder) {
	key := r.anyRoom()
	ts := uint64(d.op.ID)
	if d.IntN(4) == 0 {
		ts = d.Uint64N(ts)
	}
	d.step(history.Step{Kind: history.Add, Key: key, Entry: history.Entry{TS: ts, Value: d.value("p")}})
	r.posts = append(r.posts, history.Step{Kind: history.Delete, Key: key, From: ts, To: ts + 1})
}

// burst fills a room of its own, where no drop or cutoff can hide a lost tombstone. Nor
// can the log's bounds, since the first and the last entry outlast the delete.
func (r *rooms) burst(d opBuilder) {
	key := fmt.Sprint(history.RoomPrefix, "burst", d.op.ID)
	for ts := range uint64(burstEntries + 2) {
		d.step(history.Step{Kind: history.Add, Key: key, Entry: history.Entry{TS: ts, Value: d.value("b")}})
	}
	r.bursts = append(r.bursts, history.Step{Kind: history.Delete, Key: key, From: 1, To: 1 + burstEntries})
}

package workload

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/history"
)

const (
	ledgers = 4
	// groupOps are sent to a group before the next one takes its place.
	groupOps = 200
	// maxUnresolved bounds a group's writes that are open or unknown. Each one doubles
	// the orders that Porcupine may have to try.
	maxUnresolved = 8

	// MaxBriefTTL bounds the entries that expire within a run. Their values start
	// with briefMark.
	MaxBriefTTL = time.Second
	briefMark   = "brief"
	// LongTTL outlasts a run, so only a wrong clock can end it.
	LongTTL = 30 * time.Minute
)

// group is two logs that see every kind of step, and one with TTLs.
type group struct {
	number, ops, unresolved int
	versions                map[string]uint64 // as last seen, for Expect to try
}

// generator makes up operations. Most go to the newest group, and the rest to older
// ones, whose entries have since been flushed, compacted and sent in snapshots.
type generator struct {
	mu     sync.Mutex
	groups []*group
	lastID int
}

// role limits what a process asks for.
type role int

const (
	anything role = iota
	// reading never waits behind a write, so it keeps asking a node that was deposed.
	reading
	appending
)

// next returns an op, and the function to call once that has its outcome.
func (g *generator) next(random *rand.Rand, r role) (*history.Op, func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if last := len(g.groups) - 1; last < 0 || g.groups[last].ops >= groupOps || g.groups[last].unresolved >= maxUnresolved {
		g.groups = append(g.groups, &group{number: last + 1, versions: map[string]uint64{}})
	}
	to := g.groups[len(g.groups)-1]
	if random.IntN(4) == 0 {
		reach := min(len(g.groups), 1<<random.IntN(12))
		to = g.groups[len(g.groups)-1-random.IntN(reach)]
	}
	to.ops++
	g.lastID++
	d := opBuilder{random, to, &history.Op{ID: g.lastID}}
	switch {
	case r == appending:
		d.appendToLedger()
	case r == reading || to.unresolved >= maxUnresolved || random.IntN(5) == 0:
		d.read()
	default:
		d.write()
	}
	writesGroup := d.op.Writes() && history.Group(d.op.Steps[0].Key) != ""
	if writesGroup {
		to.unresolved++
	}
	return d.op, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if writesGroup && d.op.Outcome != history.Unknown {
			to.unresolved--
		}
		for _, s := range d.op.Steps {
			if history.Group(s.Key) != "" {
				to.versions[s.Key] = max(to.versions[s.Key], s.Result.Version, s.Result.T*s.Result.Added)
			}
		}
	}
}

// newOp returns an op without steps.
func (g *generator) newOp() *history.Op {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.lastID++
	return &history.Op{ID: g.lastID}
}

// repeat returns an op that sends an earlier one again.
func (g *generator) repeat(first *history.Op) *history.Op {
	step := first.Steps[0]
	step.Result = history.Result{}
	op := g.newOp()
	op.Repeats = first.ID
	op.Steps = []history.Step{step}
	return op
}

// opBuilder builds an op. If it touches its group's logs, its first step does.
type opBuilder struct {
	*rand.Rand
	group *group
	op    *history.Op
}

func (d opBuilder) keys() (one, other string) {
	i := d.IntN(2)
	prefix := fmt.Sprintf("%s%d/", history.GroupPrefix, d.group.number)
	return prefix + "ab"[i:i+1], prefix + "ba"[i:i+1]
}

func (d opBuilder) expiringKey() string { return fmt.Sprint(history.ExpiringPrefix, d.group.number) }

func ledgerKey(i int) string { return fmt.Sprint(history.LedgerPrefix, i) }

func (d opBuilder) step(s history.Step) { d.op.Steps = append(d.op.Steps, s) }

func (d opBuilder) read() {
	key, _ := d.keys()
	switch n := d.IntN(10); {
	case n < 4:
		d.step(history.Step{Kind: history.Read, Key: key})
		d.op.Stale = n == 0
	case n < 6:
		d.step(history.Step{Kind: history.Info, Key: key})
	case n < 8:
		d.step(history.Step{Kind: history.Read, Key: d.expiringKey()})
	default:
		d.step(history.Step{Kind: history.Now})
	}
}

func (d opBuilder) write() {
	one, other := d.keys()
	switch n := d.IntN(20); {
	case n < 8:
		d.change(one)
	case n < 11:
		d.appendToLedger()
		d.op.Behind = d.IntN(20) == 0
	case n < 14:
		d.addExpiring()
	case n < 16: // shows write skew, unless the read and the write are atomic
		d.step(history.Step{Kind: history.Read, Key: one})
		d.change(other)
		d.step(history.Step{Kind: history.Read, Key: other})
	case n < 18:
		d.step(history.Step{Kind: history.Expect, Key: one, N: d.group.versions[one]})
		d.change(one)
		d.change(other)
	case n < 19:
		d.change(one)
		d.change(other)
		d.appendToLedger()
	default:
		d.step(history.Step{Kind: history.Read, Key: one})
		d.step(history.Step{Kind: history.Read, Key: other})
	}
}

// change picks timestamps that drift upwards, with ties and in no order, some of
// them below the cutoff.
func (d opBuilder) change(key string) {
	drift := uint64(min(d.group.ops, groupOps))
	n := d.IntN(20)
	ts := drift/2 + d.Uint64N(200)
	switch {
	case n < 14:
		d.step(history.Step{Kind: history.Add, Key: key, Entry: history.Entry{TS: ts, Value: d.value("v")}})
	case n < 18:
		d.step(history.Step{Kind: history.Delete, Key: key, From: ts, To: ts + 1 + d.Uint64N(50)})
	case n < 19:
		d.step(history.Step{Kind: history.TrimAt, Key: key, To: 1 + d.Uint64N(drift)})
	default:
		d.step(history.Step{Kind: history.Trim, Key: key, N: 6 + d.Uint64N(12)})
	}
}

func (d opBuilder) value(mark string) string {
	return fmt.Sprintf("%s%d.%d", mark, d.op.ID, len(d.op.Steps))
}

// appendToLedger adds the bulk that keeps flushes and compactions going.
func (d opBuilder) appendToLedger() {
	value := d.value("l") + strings.Repeat(fmt.Sprintf(" %x", d.Uint64()), d.IntN(20))
	key := ledgerKey(d.IntN(ledgers))
	entry := history.Entry{TS: uint64(d.op.ID) + d.Uint64N(500), Value: value}
	d.step(history.Step{Kind: history.Add, Key: key, Entry: entry})
}

func (d opBuilder) addExpiring() {
	ttl := LongTTL
	mark := "long"
	if d.IntN(3) > 0 {
		ttl = time.Duration(1+d.Int64N(MaxBriefTTL.Milliseconds())) * time.Millisecond
		mark = briefMark
	}
	entry := history.Entry{TS: d.Uint64N(200), Value: d.value(mark)}
	d.step(history.Step{Kind: history.Add, Key: d.expiringKey(), TTL: ttl, Entry: entry})
}

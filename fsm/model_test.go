package fsm

import (
	"cmp"
	"maps"
	"math"
	"math/big"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/storage"
)

// model is what the commands mean, with no thought of speed. It shares no logic
// with the machine: timestamps are integers of any size, and what is gone is removed.
type model struct {
	now     int64
	t       uint64
	logs    map[string]*modelLog
	changes []modelChange // of the transaction in progress

	history    []modelTx // all of it, kept or not
	oldest     uint64
	historyOff bool

	writers map[uint64]map[uint64]value

	upgraded bool
	rules    map[string]storage.Retention
	hadRules bool
}

type modelLog struct {
	options storage.Options
	cutoff  *big.Int
	version uint64
	entries []modelEntry
}

type modelEntry struct {
	ts      *big.Int
	value   string
	expires int64 // 0 for never
}

func newModel() *model {
	return &model{logs: map[string]*modelLog{}, rules: map[string]storage.Retention{}, oldest: 1, writers: map[uint64]map[uint64]value{}}
}

func newModelLog(o storage.Options) *modelLog {
	l := &modelLog{options: o}
	l.cutoff, _ = l.limits()
	return l
}

func plus(a *big.Int, n int64) *big.Int { return new(big.Int).Add(a, big.NewInt(n)) }
func less(a, b *big.Int) bool           { return a.Cmp(b) < 0 }

func (l *modelLog) limits() (smallest, largest *big.Int) {
	if l.options.Signed {
		return big.NewInt(math.MinInt64), big.NewInt(math.MaxInt64)
	}
	return new(big.Int), new(big.Int).SetUint64(math.MaxUint64)
}

func (l *modelLog) clamp(ts *big.Int) *big.Int {
	smallest, largest := l.limits()
	return slices.SortedFunc(slices.Values([]*big.Int{smallest, ts, largest}), (*big.Int).Cmp)[1]
}

// at converts a reading of the clock to the log's unit.
func (l *modelLog) at(millis int64) *big.Int {
	perSecond := map[storage.Unit]int64{storage.Seconds: 1, storage.Milliseconds: 1e3, storage.Microseconds: 1e6, storage.Nanoseconds: 1e9}
	n := new(big.Int).Mul(big.NewInt(millis), big.NewInt(perSecond[l.options.Unit]))
	return l.clamp(n.Div(n, big.NewInt(1000)))
}

// resolve returns nil for a number that is no timestamp of this log.
func (l *modelLog) resolve(s Stamp, now int64) *big.Int {
	smallest, largest := l.limits()
	ts := new(big.Int).SetUint64(s.Bits)
	switch s.Kind {
	case StampMin:
		return smallest
	case StampMax:
		return plus(largest, 1)
	case StampNow:
		return l.at(now)
	case StampNegative:
		ts.SetInt64(int64(s.Bits))
	}
	if less(ts, smallest) || less(largest, ts) {
		return nil
	}
	return ts
}

func (l *modelLog) settle(now int64) {
	if edge := l.at(now - l.options.Retain.Milliseconds()); l.options.Retain > 0 && less(l.cutoff, edge) {
		l.cutoff = edge
	}
	l.entries = slices.DeleteFunc(l.entries, func(e modelEntry) bool {
		return less(e.ts, l.cutoff) || e.expires != 0 && e.expires <= now
	})
}

func (e modelEntry) compare(o modelEntry) int {
	return cmp.Or(e.ts.Cmp(o.ts), strings.Compare(e.value, o.value))
}

// put reports whether the entry is new, and whether the log has changed.
func (l *modelLog) put(e modelEntry) (added, changed bool) {
	i, found := slices.BinarySearchFunc(l.entries, e, modelEntry.compare)
	if found && !l.options.Duplicates {
		changed = l.entries[i].expires != e.expires
		l.entries[i] = e
		return false, changed
	}
	l.entries = slices.Insert(l.entries, i, e)
	return true, true
}

func (l *modelLog) remove(from, to *big.Int) bool {
	before := len(l.entries)
	l.entries = slices.DeleteFunc(l.entries, func(e modelEntry) bool { return !less(e.ts, from) && less(e.ts, to) })
	return len(l.entries) < before
}

func (m *model) advance(stamp int64) {
	m.now = max(m.now, stamp)
	for _, l := range m.logs {
		l.settle(m.now)
	}
}

func (m *model) log(key string) *modelLog {
	return cmp.Or(m.logs[key], newModelLog(storage.Options{}))
}

// logWithin is log for a command with bounds, of which a missing log takes either sign.
func (m *model) logWithin(c *Command) *modelLog {
	return cmp.Or(m.logs[c.Key], newModelLog(storage.Options{Signed: c.From.Kind == StampNegative || c.To.Kind == StampNegative}))
}

func (m *model) copyLogs() map[string]*modelLog {
	logs := maps.Clone(m.logs)
	for key, l := range logs {
		logs[key] = &modelLog{l.options, l.cutoff, l.version, slices.Clone(l.entries)}
	}
	return logs
}

// longestRule returns the prefix of a key's rule, or else one that has no rule.
func (m *model) longestRule(key string) string {
	for ; key != ""; key = key[:len(key)-1] {
		if _, found := m.rules[key]; found {
			break
		}
	}
	return key
}

// note records a change to a log.
func (m *model) note(key string, l *modelLog, name string, details ...value) {
	m.logs[key] = l
	l.version = m.t + 1
	l.settle(m.now)
	m.changes = append(m.changes, modelChange{key, array(append([]value{text(name), text(key)}, details...)...)})
}

// apply runs a line as one transaction.
func (m *model) apply(line string, watches []Watch) value {
	c := parse(line)
	if c.Once.Seq == 0 {
		return m.transact(c, queuedLines(line), watches)
	}
	replies, known := m.writers[c.Once.Writer]
	for seq := range replies {
		known = known && seq < c.Once.Seq+1024
	}
	if !known {
		return failure(Expired)
	}
	if _, ran := replies[c.Once.Seq]; !ran {
		replies[c.Once.Seq] = m.transact(c, queuedLines(line), watches)
	}
	return replies[c.Once.Seq]
}

// pendingT stands in a reply for the number that the transaction will get.
var pendingT = value{atom: "t"}

func (m *model) transact(c *Command, queued []string, watches []Watch) value {
	for _, w := range watches {
		if m.changedSince(w.Key, uint64(w.Since)) {
			return nullArray
		}
	}
	commands := []*Command{c}
	if c.Op == OpExec {
		commands = nil
		for _, line := range queued {
			commands = append(commands, parse(line))
		}
	}
	m.changes = nil
	before := *m
	before.logs = m.copyLogs()
	before.rules = maps.Clone(m.rules)
	var replies []value
	for _, c := range commands {
		reply := m.step(c)
		if reply.failed() {
			*m = before
			return reply
		}
		replies = append(replies, reply)
	}
	m.commit()
	for _, reply := range replies {
		if len(reply.items) > 0 && reply.items[0].atom == pendingT.atom {
			reply.items[0] = number(m.t)
		}
	}
	if c.Op == OpExec {
		return array(replies...)
	}
	return replies[0]
}

func (m *model) step(c *Command) value {
	if !m.upgraded && (c.Op == OpSetRule || c.Op == OpDeleteRule || c.Op == OpRules) {
		return failure(Upgrade)
	}
	l := m.log(c.Key)
	if c.Op == OpDeleteRange {
		l = m.logWithin(c)
	} else if l.version == 0 {
		l.options.Retention = m.rules[m.longestRule(c.Key)]
	}
	from := l.resolve(c.From, m.now)
	to := l.resolve(c.To, m.now)
	switch c.Op {
	case OpInsert, OpAdd:
		return m.insert(c, l)
	case OpDeleteRange:
		if from == nil || to == nil {
			return failure(BadCommand)
		}
		if l.remove(from, to) {
			m.note(c.Key, l, "delrange", boundValue(c.From, from), boundValue(c.To, to))
		}
	case OpTrimAt:
		if from == nil {
			return failure(BadCommand)
		}
		if m.tooFarAhead(l, from) {
			return failure(Ahead)
		}
		if l.version == 0 && less(l.cutoff, from) {
			m.note(c.Key, l, "create", optionsValue(l.options))
		}
		m.raise(c.Key, l, from)
	case OpTrim:
		m.trim(c.Key, l, c.N)
	case OpCreate, OpAlter:
		return m.configure(c, l)
	case OpDrop:
		if l.version != 0 {
			m.note(c.Key, l, "drop")
			delete(m.logs, c.Key)
		}
	case OpExpect:
		if l.version != c.N {
			return failure(Conflict)
		}
	case OpNewWriter:
		if m.writers[c.N] != nil {
			return failure(Exists)
		}
		m.writers[c.N] = map[uint64]value{}
		return number(c.N)
	case OpTrimHistory, OpExpireHistory, OpHistoryRetention:
		return m.manageHistory(c)
	case OpRaiseVersion:
		m.upgraded = m.upgraded || c.N == 2
	case OpSetRule:
		m.rules[c.Key] = c.Options.Retention
		m.hadRules = true
	case OpDeleteRule:
		_, found := m.rules[c.Key]
		delete(m.rules, c.Key)
		return number(boolToUint(found))
	case OpTick, OpHistoryMaxBytes:
	default:
		return m.read(c, m.now)
	}
	return okValue
}

func boundValue(s Stamp, ts *big.Int) value {
	switch s.Kind {
	case StampMin:
		return text("-")
	case StampMax:
		return text("+")
	}
	return number(ts)
}

func (m *model) tooFarAhead(l *modelLog, ts *big.Int) bool {
	return l.options.MaxAhead > 0 && less(l.at(m.now+l.options.MaxAhead.Milliseconds()), ts)
}

func (m *model) insert(c *Command, l *modelLog) value {
	expires := int64(0)
	shown := null
	if ttl := cmp.Or(c.TTL, l.options.TTL); ttl > 0 {
		expires = m.now + ttl.Milliseconds()
		shown = number(expires)
	}
	var entries []modelEntry
	for _, e := range c.Entries {
		ts := l.resolve(e.Stamp, m.now)
		if ts == nil {
			return failure(BadCommand)
		}
		entries = append(entries, modelEntry{ts, string(e.Value), expires})
	}
	if slices.ContainsFunc(entries, func(e modelEntry) bool { return m.tooFarAhead(l, e.ts) }) {
		return failure(Ahead)
	}
	if l.version == 0 {
		m.note(c.Key, l, "create", optionsValue(l.options))
	}
	count := 0
	for _, e := range entries {
		if less(e.ts, l.cutoff) {
			continue
		}
		added, changed := l.put(e)
		if added {
			count++
		}
		if changed {
			m.note(c.Key, l, "ins", text(e.value), number(e.ts), shown)
		}
	}
	if l.options.MaxLen > 0 {
		m.trim(c.Key, l, l.options.MaxLen)
	}
	if c.Op == OpInsert {
		return okValue
	}
	return array(pendingT, number(count))
}

func (m *model) raise(key string, l *modelLog, ts *big.Int) {
	if less(l.cutoff, ts) {
		l.cutoff = ts
		m.note(key, l, "cutoff", number(ts))
	}
}

func (m *model) trim(key string, l *modelLog, n uint64) {
	size := uint64(len(l.entries))
	switch {
	case size == 0 || size < n:
	case n > 0:
		m.raise(key, l, l.entries[size-n].ts)
	default:
		m.raise(key, l, l.clamp(plus(l.entries[size-1].ts, 1)))
		if len(l.entries) > 0 {
			l.entries = nil
			m.note(key, l, "delrange", number(l.cutoff), text("+"))
		}
	}
}

func (m *model) configure(c *Command, l *modelLog) value {
	o := l.options
	want := c.Options
	for option, set := range map[OptionSet]func(){
		GivenTTL: func() { o.TTL = want.TTL }, GivenRetain: func() { o.Retain = want.Retain },
		GivenMaxLen: func() { o.MaxLen = want.MaxLen }, GivenMaxAhead: func() { o.MaxAhead = want.MaxAhead },
	} {
		if c.Given&option != 0 {
			set()
		}
	}
	if l.version == 0 || c.Op == OpCreate && m.hadRules {
		want.Retention = o.Retention
	}
	if l.version == 0 {
		m.note(c.Key, newModelLog(want), "create", optionsValue(want))
		return okValue
	}
	if c.Op == OpCreate {
		if l.options != want {
			return failure(Exists)
		}
		return okValue
	}
	if c.Given&GivenUnit != 0 && want.Unit != o.Unit || c.Given&GivenSigned != 0 && want.Signed != o.Signed ||
		c.Given&GivenDuplicates != 0 && want.Duplicates != o.Duplicates {
		return failure(BadCommand)
	}
	if o != l.options {
		l.options = o
		m.note(c.Key, l, "alter", optionsValue(o))
		if o.MaxLen > 0 {
			m.trim(c.Key, l, o.MaxLen)
		}
	}
	return okValue
}

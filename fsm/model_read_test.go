package fsm

import (
	"maps"
	"math/big"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/storage"
)

func limited(items []value, limit uint64) value {
	return array(items[:min(uint64(len(items)), limit)]...)
}

func optionsValue(o storage.Options) value {
	return array(
		text("unit"), text(o.Unit.String()), text("signed"), number(boolToUint(o.Signed)), text("duplicates"), number(boolToUint(o.Duplicates)),
		text("ttl"), number(o.TTL.Milliseconds()), text("retain"), number(o.Retain.Milliseconds()),
		text("maxlen"), number(o.MaxLen), text("maxahead"), number(o.MaxAhead.Milliseconds()))
}

// selected returns the entries that a read is about, and false for a bad timestamp.
func (l *modelLog) selected(c *Command, present int64) (entries []modelEntry, ok bool) {
	from := l.resolve(c.From, present)
	to := l.resolve(c.To, present)
	if from == nil || to == nil {
		return nil, false
	}
	switch c.Op {
	case OpRange, OpPage, OpCount, OpBuckets:
	case OpAt:
		to = plus(from, 1)
	case OpLast:
		if c.To.Kind == StampNow { // just past the present, by the clock's step or the unit's
			to = slices.MaxFunc([]*big.Int{plus(to, 1), l.at(present + 1)}, (*big.Int).Cmp)
		}
		from = new(big.Int).Sub(to, new(big.Int).SetUint64(c.N))
	default:
		return l.entries, true
	}
	for _, e := range l.entries {
		if !less(e.ts, from) && less(e.ts, to) {
			entries = append(entries, e)
		}
	}
	return entries, true
}

// read answers any query. For a page it gives all that paging to the end must give.
func (m *model) read(c *Command, present int64) value {
	if c.Op >= OpTxNow {
		return m.readHistory(c)
	}
	if c.Op == OpRules {
		return m.listRules(c.Key)
	}
	l := m.logWithin(c)
	entries, ok := l.selected(c, max(present, m.now))
	if !ok {
		return failure(BadCommand)
	}
	var items []value
	switch c.Op {
	case OpSize, OpCount:
		return number(len(entries))
	case OpCutoff:
		return number(l.cutoff)
	case OpInfo:
		least := null
		most := null
		if len(entries) > 0 {
			least = number(entries[0].ts)
			most = number(entries[len(entries)-1].ts)
		}
		items = []value{
			text("size"), number(len(entries)), text("cutoff"), number(l.cutoff),
			text("min"), least, text("max"), most, text("version"), number(l.version),
		}
		return array(append(items, optionsValue(l.options).items...)...)
	case OpBuckets:
		return l.buckets(entries, new(big.Int).SetUint64(c.N))
	case OpKeys:
		for _, key := range slices.Sorted(maps.Keys(m.logs)) {
			if strings.HasPrefix(key, c.Key) && (c.After == nil || key > string(c.After)) {
				items = append(items, text(key))
			}
		}
		return limited(items, c.Limit)
	}
	for _, e := range entries {
		items = append(items, array(text(e.value), number(e.ts)))
	}
	if c.Reverse || c.Op == OpGet {
		slices.Reverse(items)
	}
	if c.Op == OpPage {
		return array(items...)
	}
	return limited(items, c.Limit)
}

func (l *modelLog) buckets(entries []modelEntry, width *big.Int) value {
	var items []value
	counts := map[string]int{}
	for _, e := range entries {
		start := number(l.clamp(new(big.Int).Sub(e.ts, new(big.Int).Mod(e.ts, width))))
		counts[start.atom]++
		if counts[start.atom] == 1 {
			items = append(items, value{})
		}
		items[len(items)-1] = array(start, number(counts[start.atom]))
	}
	return array(items...)
}

type modelTx struct {
	t       uint64
	instant int64
	changes []modelChange
}

type modelChange struct {
	key   string
	shown value
}

func (m *model) commit() {
	if len(m.changes) > 0 {
		m.t++
		m.history = append(m.history, modelTx{m.t, m.now, m.changes})
		if m.historyOff {
			m.oldest = m.t + 1
		}
	}
}

func (m *model) changedSince(key string, t uint64) bool {
	return slices.ContainsFunc(m.history[t:], func(tx modelTx) bool {
		return len(tx.filtered(&Command{Key: key, Exact: true})) > 0
	})
}

func (tx modelTx) filtered(c *Command) (changes []modelChange) {
	for _, change := range tx.changes {
		if change.key == c.Key || !c.Exact && strings.HasPrefix(change.key, c.Key) {
			changes = append(changes, change)
		}
	}
	return changes
}

func (tx modelTx) show(c *Command) value {
	var changes []value
	for _, change := range tx.filtered(c) {
		changes = append(changes, change.shown)
	}
	return array(number(tx.t), number(tx.instant), array(changes...))
}

// reaches reports whether a transaction is at or after a bound.
func (m *model) reaches(tx modelTx, bound Stamp) bool {
	switch bound.Kind {
	case StampMin:
		return tx.t >= m.oldest
	case StampMax:
		return false
	case StampInstant:
		return tx.instant >= int64(bound.Bits)
	}
	return tx.t >= bound.Bits
}

func (m *model) manageHistory(c *Command) value {
	if c.Op == OpHistoryRetention {
		m.historyOff = c.TTL == 0
		if m.historyOff {
			m.oldest = m.t + 1
		}
		return okValue
	}
	if c.To.Kind == StampNumber && c.To.Bits > m.t+1 {
		return failure(BadCommand)
	}
	for m.oldest <= m.t && !m.reaches(m.history[m.oldest-1], c.To) {
		m.oldest++
	}
	// A trim erases values, so replies that hold any text are no longer given out.
	for _, replies := range m.writers {
		for seq, reply := range replies {
			if c.Op == OpTrimHistory && strings.Contains(reply.String(), `"`) {
				replies[seq] = failure(Expired)
			}
		}
	}
	return okValue
}

func (m *model) listRules(within string) value {
	var items []value
	for _, prefix := range slices.Sorted(maps.Keys(m.rules)) {
		if strings.HasPrefix(prefix, within) || prefix == m.longestRule(within) {
			items = append(items, array(text(prefix), optionsValue(storage.Options{Retention: m.rules[prefix]})))
		}
	}
	return array(items...)
}

func (m *model) readHistory(c *Command) value {
	switch c.Op {
	case OpTxNow:
		return number(m.t)
	case OpTxTail:
		return m.tail(c)
	case OpTxData:
		if c.N == 0 || c.N > m.t {
			return failure(BadCommand)
		}
		if c.N < m.oldest {
			return failure(Truncated)
		}
		return m.history[c.N-1].show(c).items[2]
	}
	var shown, ids, keys []value
	changed := map[string]bool{}
	for _, tx := range m.history {
		if !m.reaches(tx, c.From) || m.reaches(tx, c.To) {
			continue
		}
		if tx.t < m.oldest {
			return failure(Truncated)
		}
		for i, change := range tx.filtered(c) {
			changed[change.key] = true
			if i == 0 {
				shown = append(shown, tx.show(c))
				ids = append(ids, number(tx.t))
			}
		}
	}
	for _, key := range slices.Sorted(maps.Keys(changed)) {
		keys = append(keys, text(key))
	}
	return map[Op]value{OpTxRange: limited(shown, c.Limit), OpTxIDs: array(ids...), OpTxKeys: array(keys...)}[c.Op]
}

// undecidable reports whether a range has an instant for a bound and may start in
// the discarded history. Whether it holds anything is then unknown, so TRUNCATED
// is as right as an empty reply.
func (m *model) undecidable(c *Command) bool {
	instants := c.From.Kind == StampInstant || c.To.Kind == StampInstant
	return instants && m.oldest > 1 && m.reaches(m.history[m.oldest-2], c.From)
}

func (m *model) tail(c *Command) value {
	position := c.From.Bits
	switch c.From.Kind {
	case StampNow:
		position = m.t
	case StampMin:
		position = m.oldest - 1
	}
	if position > m.t {
		return failure(BadCommand)
	}
	if position+1 < m.oldest {
		return failure(Truncated)
	}
	var found []value
	for ; position < m.t && uint64(len(found)) < c.Limit; position++ {
		if tx := m.history[position]; len(tx.filtered(c)) > 0 {
			found = append(found, tx.show(c))
		}
	}
	return array(number(position), array(found...))
}

// replay applies a reply to TX RANGE as plain effects, as a consumer would.
func (m *model) replay(transactions value) {
	for _, tx := range transactions.items {
		m.t = parseUint(tx.items[0].atom)
		m.advance(int64(parseUint(tx.items[1].atom)))
		for _, change := range tx.items[2].items {
			m.replayChange(unquote(change.items[0].atom), unquote(change.items[1].atom), change.items[2:])
		}
	}
}

func (m *model) replayChange(name, key string, args []value) {
	l := m.logs[key] // nil, and so a panic, if the history lacks the log's creation
	stamp := func(v value) *big.Int { return l.resolve(parseStamp(unquote(v.atom)), 0) }
	switch name {
	case "create", "alter":
		var c Command
		for pair := range slices.Chunk(args[0].items, 2) {
			c.setOption(unquote(pair[0].atom), unquote(pair[1].atom))
		}
		if name == "create" {
			l = newModelLog(c.Options)
		}
		m.logs[key] = l
		l.options = c.Options
	case "ins":
		e := modelEntry{ts: stamp(args[1]), value: unquote(args[0].atom)}
		if args[2].atom != null.atom {
			e.expires = int64(parseUint(args[2].atom))
		}
		l.put(e)
	case "delrange":
		l.remove(stamp(args[0]), stamp(args[1]))
	case "cutoff":
		l.cutoff = stamp(args[0])
	case "drop":
		delete(m.logs, key)
	}
	l.version = m.t
	l.settle(m.now)
}

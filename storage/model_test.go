package storage_test

import (
	"bytes"
	"cmp"
	"maps"
	"math"
	"math/big"
	"slices"
	"time"

	"github.com/tidelogdb/tidelog/storage"
)

// model is the meaning of a store, written as plainly as possible.
type model struct {
	logs      map[string]*modelLog
	clock     storage.Instant
	last      storage.TxID
	oldest    storage.TxID
	recording bool
	history   []modelTx
	pending   []storage.Change // of the transaction in progress
}

type modelTx struct {
	id      storage.TxID
	instant storage.Instant
	changes []storage.Change
}

type modelLog struct {
	options storage.Options
	cutoff  storage.Timestamp
	version storage.TxID
	entries []storage.Entry // the visible ones, in order
}

func newModel() *model { return &model{logs: map[string]*modelLog{}, oldest: 1, recording: true} }

func (m *model) clone() *model {
	c := *m
	c.logs = maps.Clone(m.logs)
	c.history = slices.Clip(m.history)
	for key, l := range c.logs {
		copied := *l
		copied.entries = slices.Clone(l.entries)
		c.logs[key] = &copied
	}
	return &c
}

func (m *model) log(key string) *modelLog { return cmp.Or(m.logs[key], new(modelLog)) }

func (l *modelLog) compare(a, b storage.Timestamp) int {
	if l.options.Signed {
		return cmp.Compare(int64(a), int64(b))
	}
	return cmp.Compare(a, b)
}

func (l *modelLog) ends() (smallest, largest storage.Timestamp) {
	if l.options.Signed {
		return 1 << 63, math.MaxInt64
	}
	return 0, math.MaxUint64
}

func (l *modelLog) number(ts storage.Timestamp) *big.Int {
	if l.options.Signed {
		return big.NewInt(int64(ts))
	}
	return new(big.Int).SetUint64(uint64(ts))
}

// roundDown returns the timestamp nearest to the last multiple of step up to n.
func (l *modelLog) roundDown(n *big.Int, step uint64) storage.Timestamp {
	n.Sub(n, new(big.Int).Mod(n, new(big.Int).SetUint64(step)))
	switch smallest, largest := l.ends(); {
	case n.Cmp(l.number(smallest)) < 0:
		return smallest
	case n.Cmp(l.number(largest)) > 0:
		return largest
	case n.Sign() < 0:
		return storage.Timestamp(n.Int64())
	}
	return storage.Timestamp(n.Uint64())
}

func (l *modelLog) timestampAt(at storage.Instant) storage.Timestamp {
	perSecond := map[storage.Unit]int64{
		storage.Seconds:      1,
		storage.Milliseconds: 1e3,
		storage.Microseconds: 1e6,
		storage.Nanoseconds:  1e9,
	}
	n := new(big.Int).Mul(big.NewInt(int64(at)), big.NewInt(perSecond[l.options.Unit]))
	return l.roundDown(n.Div(n, big.NewInt(1000)), 1)
}

func (l *modelLog) holds(r storage.Range, ts storage.Timestamp) bool {
	return (r.OpenFrom || l.compare(r.From, ts) <= 0) && (r.OpenTo || l.compare(ts, r.To) < 0)
}

func (l *modelLog) within(r storage.Range) []storage.Entry {
	return slices.DeleteFunc(slices.Clone(l.entries), func(e storage.Entry) bool { return !l.holds(r, e.Timestamp) })
}

func (l *modelLog) buckets(r storage.Range, width uint64) (buckets []storage.Bucket) {
	for _, e := range l.within(r) {
		start := l.roundDown(l.number(e.Timestamp), width)
		if len(buckets) == 0 || buckets[len(buckets)-1].Start != start {
			buckets = append(buckets, storage.Bucket{Start: start})
		}
		buckets[len(buckets)-1].Count++
	}
	return buckets
}

// age applies the clock and the cutoff.
func (l *modelLog) age(now storage.Instant) {
	if retain := l.options.Retain; retain > 0 {
		if ts := l.timestampAt(now - millis(retain)); l.compare(ts, l.cutoff) > 0 {
			l.cutoff = ts
		}
	}
	l.entries = slices.DeleteFunc(l.entries, func(e storage.Entry) bool {
		return e.Expires <= now || l.compare(e.Timestamp, l.cutoff) < 0
	})
}

func millis(d time.Duration) storage.Instant { return storage.Instant(d.Milliseconds()) }

func (m *model) advance(now storage.Instant) {
	m.endTx()
	m.clock = max(m.clock, now)
	for _, l := range m.logs {
		l.age(m.clock)
	}
}

func (m *model) endTx() storage.TxID {
	if len(m.pending) > 0 {
		m.last++
		m.history = append(m.history, modelTx{m.last, m.clock, m.pending})
		m.pending = nil
		if !m.recording {
			m.trimHistory(m.last + 1)
		}
	}
	return m.last
}

func (m *model) trimHistory(before storage.TxID) {
	m.oldest = max(m.oldest, min(before, m.endTx()+1))
	for len(m.history) > 0 && m.history[0].id < m.oldest {
		m.history = m.history[1:]
	}
}

func (m *model) recordHistory(on bool) {
	last := m.endTx()
	if !on {
		m.trimHistory(last + 1)
	}
	m.recording = on
}

func (m *model) recordChange(key string, c storage.Change) {
	l := m.logs[key]
	c.Key = key
	c.Signed = l.options.Signed
	l.version = m.last + 1
	m.pending = append(m.pending, c)
}

func (m *model) create(key string, options storage.Options) error {
	if l := m.logs[key]; l != nil {
		if l.options != options {
			return storage.ErrExists
		}
		return nil
	}
	l := &modelLog{options: options}
	l.cutoff, _ = l.ends()
	l.age(m.clock)
	m.logs[key] = l
	m.recordChange(key, storage.Change{Kind: storage.Created, Options: options})
	return nil
}

func (m *model) ensure(key string) *modelLog {
	_ = m.create(key, storage.Options{})
	return m.logs[key]
}

func (m *model) alter(key string, retention storage.Retention) {
	switch l := m.logs[key]; {
	case l == nil:
		_ = m.create(key, storage.Options{Retention: retention})
	case l.options.Retention != retention:
		l.options.Retention = retention
		l.age(m.clock)
		m.recordChange(key, storage.Change{Kind: storage.Altered, Options: l.options})
		if retention.MaxLen > 0 {
			m.trim(key, retention.MaxLen)
		}
	}
}

func (m *model) drop(key string) {
	if m.logs[key] != nil {
		m.recordChange(key, storage.Change{Kind: storage.Dropped})
		delete(m.logs, key)
	}
}

func (m *model) tooFarAhead(key string, ts storage.Timestamp) bool {
	l := m.log(key)
	return l.options.MaxAhead > 0 && l.compare(ts, l.timestampAt(m.clock+millis(l.options.MaxAhead))) > 0
}

func (m *model) add(key string, ttl time.Duration, entries []storage.Entry) (added int, err error) {
	if slices.ContainsFunc(entries, func(e storage.Entry) bool { return m.tooFarAhead(key, e.Timestamp) }) {
		return 0, storage.ErrAhead
	}
	l := m.ensure(key)
	expires := storage.Never
	ttl = cmp.Or(ttl, l.options.TTL)
	if ttl > 0 {
		expires = m.clock + millis(ttl)
	}
	for _, e := range entries {
		e.Expires = expires
		order := func(i int) int {
			return cmp.Or(l.compare(l.entries[i].Timestamp, e.Timestamp), bytes.Compare(l.entries[i].Value, e.Value))
		}
		at := len(l.entries)
		for at > 0 && order(at-1) > 0 {
			at--
		}
		switch {
		case l.compare(e.Timestamp, l.cutoff) < 0:
			continue
		case l.options.Duplicates || at == 0 || order(at-1) != 0:
			l.entries = slices.Insert(l.entries, at, e)
			added++
		case l.entries[at-1].Expires == expires:
			continue
		default:
			l.entries[at-1].Expires = expires
		}
		m.recordChange(key, storage.Change{Kind: storage.Inserted, Entry: e})
	}
	if l.options.MaxLen > 0 {
		m.trim(key, l.options.MaxLen)
	}
	return added, nil
}

func (m *model) deleteRange(key string, r storage.Range) {
	if l := m.log(key); len(l.within(r)) > 0 {
		l.entries = slices.DeleteFunc(l.entries, func(e storage.Entry) bool { return l.holds(r, e.Timestamp) })
		m.recordChange(key, storage.Change{Kind: storage.RangeDeleted, Range: r})
	}
}

func (m *model) trimAt(key string, ts storage.Timestamp) error {
	if m.tooFarAhead(key, ts) {
		return storage.ErrAhead
	}
	m.raiseCutoff(key, ts)
	return nil
}

func (m *model) raiseCutoff(key string, ts storage.Timestamp) {
	if l := m.log(key); l.compare(ts, l.cutoff) > 0 {
		l = m.ensure(key)
		l.cutoff = ts
		l.age(m.clock)
		m.recordChange(key, storage.Change{Kind: storage.CutoffRaised, Entry: storage.Entry{Timestamp: ts}})
	}
}

func (m *model) trim(key string, n uint64) {
	l := m.log(key)
	if uint64(len(l.entries)) < max(n, 1) {
		return
	}
	ts := l.entries[uint64(len(l.entries))-max(n, 1)].Timestamp
	switch _, largest := l.ends(); {
	case n > 0:
		m.raiseCutoff(key, ts)
	case ts != largest:
		m.raiseCutoff(key, ts+1)
	default:
		m.raiseCutoff(key, ts)
		m.deleteRange(key, storage.Range{From: ts, OpenTo: true})
	}
}

package storage_test

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// generator makes the operations and the settings of one seed.
type generator struct {
	*rand.Rand
	keys      int
	keyFormat string
	spread    int64 // of the timestamps around the clock
	gentle    bool  // deletes are rare, so that logs grow
}

func newGenerator(seed uint64) *generator {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
	g.keys = pick(g, 1, 2, 4, 30, 300)
	g.spread = pick[int64](g, 3, 50, 5000)
	g.gentle = g.oneIn(2)
	return g
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) oneIn(n int) bool { return g.IntN(n) == 0 }

func (g *generator) config(fsys vfs.FS) storage.Config {
	return storage.Config{
		FS:               fsys,
		PageBytes:        pick(g, 1, 40, 300, 4000),
		MemtableBytes:    pick[int64](g, 1, 2000, 20_000, 1<<20),
		LateEntries:      pick(g, 1, 3, 64),
		CacheBytes:       pick[int64](g, 50_000, 1<<20),
		Window:           pick(g, time.Millisecond, 20*time.Millisecond, time.Hour),
		WindowOrigin:     pick[storage.Instant](g, 0, 7, -3),
		SpanBytes:        pick[int64](g, 100, 600, 4000, 1<<20),
		CompactionInputs: pick(g, 2, 3, 16),
		SealedMemtables:  pick(g, 1, 4),
		L0Limit:          pick(g, 2, 3, 8),
		DeleteDebt:       pick(g, 0.01, 0.2, 1),
		CompactionBytes:  pick[int64](g, 1, 3000, 1<<20),
		CompactionSpans:  pick(g, 1, 3, 16),
		CheckInterval:    2 * time.Millisecond,
		PeriodicInterval: pick(g, 15*time.Millisecond, time.Hour),
		StallTimeout:     time.Minute,
		HistoryWindow:    pick(g, 10*time.Millisecond, time.Hour),
		HistoryFileBytes: pick[int64](g, 1, 2000, 1<<20),
	}
}

func (g *generator) key() string {
	if n := g.IntN(g.keys); n > 0 {
		return fmt.Sprintf(cmp.Or(g.keyFormat, "key\x00%d"), n)
	}
	return ""
}

func (g *generator) timestamp(m *model, key string) storage.Timestamp {
	switch g.IntN(40) {
	case 0:
		return pick[storage.Timestamp](g, 0, 1, math.MaxInt64, 1<<63, 1<<63+1, math.MaxUint64-1, math.MaxUint64)
	case 1:
		return storage.Timestamp(g.Uint64())
	}
	return g.nearClock(m, key)
}

func (g *generator) nearClock(m *model, key string) storage.Timestamp {
	return m.log(key).timestampAt(m.clock + storage.Instant(g.Int64N(2*g.spread)-g.spread))
}

func (g *generator) span(m *model, key string) storage.Range {
	r := storage.Range{From: g.timestamp(m, key), To: g.timestamp(m, key), OpenFrom: g.oneIn(8), OpenTo: g.oneIn(8)}
	if entries := m.log(key).entries; len(entries) > 0 && g.oneIn(2) {
		from := g.IntN(len(entries))
		r.From = entries[from].Timestamp
		r.To = entries[min(from+g.IntN(30), len(entries)-1)].Timestamp + pick[storage.Timestamp](g, 0, 1)
	}
	return r
}

func (g *generator) entries(m *model, key string) []storage.Entry {
	entries := make([]storage.Entry, 1+g.IntN(pick(g, 1, 1, 5, 5, 5, 30, 30, pick(g, 30, 30, 700))))
	old := m.log(key).entries
	ordered := g.oneIn(3)
	start := g.nearClock(m, key)
	for i := range entries {
		e := &entries[i]
		e.Value = pick(g, nil, []byte("a"), []byte("ab"), []byte{0, 0xff, '\n'}, fmt.Appendf(nil, "%0*d", g.IntN(90), g.IntN(1000)))
		switch {
		case ordered:
			e.Timestamp = start + storage.Timestamp(i)
		case len(old) > 0 && g.oneIn(4):
			*e = pick(g, old...)
		default:
			e.Timestamp = g.timestamp(m, key)
		}
	}
	return entries
}

func (g *generator) retention() (r storage.Retention) {
	sometimes := func(limit int64) int64 { return pick(g, 0, 0, 0, 1+g.Int64N(limit)) }
	r.TTL = time.Duration(sometimes(500)) * time.Millisecond
	r.Retain = time.Duration(sometimes(3*g.spread)) * time.Millisecond
	if !g.gentle {
		r.MaxLen = uint64(sometimes(200))
		r.MaxAhead = time.Duration(sometimes(2*g.spread)) * time.Millisecond
	}
	return r
}

// write does one random operation to both a batch and the model.
func (g *generator) write(t testing.TB, b *storage.Batch, m *model) {
	key := g.key()
	var got, want error
	switch n := g.IntN(100); {
	case m.logs[key] == nil && n < 60 || n == 0:
		options := storage.Options{
			Unit:       pick(g, 0, 0, storage.Unit(g.IntN(4))),
			Signed:     g.oneIn(3),
			Duplicates: g.oneIn(3),
			Retention:  g.retention(),
		}
		got = b.Create(key, options)
		want = m.create(key, options)
	case n < 10:
		now := m.clock + storage.Instant(g.IntN(60)-10)
		b.Advance(now)
		m.advance(now)
	case n < 20:
		equal(t, "number of the transaction", b.EndTx(), m.endTx())
	case n < 24:
		got = g.deleteSingly(b, m, key)
	case n < 28:
		r := g.span(m, key)
		got = b.DeleteRange(key, r)
		m.deleteRange(key, r)
	case n < 31:
		retention := g.retention()
		got = b.Alter(key, retention)
		m.alter(key, retention)
	case n < 33:
		before := storage.TxID(g.Uint64N(uint64(m.last) + 3))
		b.TrimHistory(before)
		m.trimHistory(before)
	case n < 35:
		on := !g.oneIn(4)
		b.RecordHistory(on)
		m.recordHistory(on)
	case n > 45 || g.gentle && !g.oneIn(10):
		entries := g.entries(m, key)
		ttl := pick(g, storage.DefaultTTL, storage.DefaultTTL, storage.NoExpiry, time.Duration(1+g.IntN(300))*time.Millisecond)
		var added, wantAdded int
		added, got = b.Add(key, ttl, entries...)
		wantAdded, want = m.add(key, ttl, entries)
		equal(t, "added", added, wantAdded)
	case n < 38:
		got = b.Drop(key)
		m.drop(key)
	case n < 41:
		ts := g.timestamp(m, key)
		got = b.TrimAt(key, ts)
		want = m.trimAt(key, ts)
	default:
		keep := g.Uint64N(uint64(pick(g, 3, len(m.log(key).entries)+2)))
		got = b.Trim(key, keep)
		m.trim(key, keep)
	}
	if !errors.Is(got, want) {
		t.Fatalf("write to %q: got error %v, want %v", key, got, want)
	}
}

// deleteSingly deletes neighbouring or scattered timestamps, one by one.
func (g *generator) deleteSingly(b *storage.Batch, m *model, key string) (err error) {
	at := g.Int()
	step := pick(g, 0, 0, 1, g.IntN(1000))
	for range pick(g, 1, 3, pick(g, 3, 50)) {
		if entries := m.log(key).entries; len(entries) > 0 && err == nil {
			at = (at%len(entries) + step) % len(entries)
			r := storage.Range{From: entries[at].Timestamp, To: entries[at].Timestamp + 1}
			err = b.DeleteRange(key, r)
			m.deleteRange(key, r)
		}
	}
	return err
}

// batch publishes some random operations, and returns the model after them.
func (g *generator) batch(t testing.TB, s *storage.Store, published *model) *model {
	b := must(s.Begin())
	defer b.Close()
	m := published.clone()
	for range 1 + g.IntN(max(8, g.keys/10)) {
		g.write(t, b, m)
		switch g.IntN(25) {
		case 0:
			b.Discard()
			m = published.clone()
		case 1, 2:
			b.Publish()
			m.endTx()
			published = m.clone()
		case 3:
			g.checkLog(t, b.View(), m, g.key())
		}
	}
	if g.oneIn(15) {
		return published // Close discards the rest
	}
	b.Publish()
	m.endTx()
	return m
}

package storage_test

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

var seeds = flag.Uint64("seeds", 40, "how many seeds the property tests run")

// eachSeed names each run for its seed, so that -run repeats it.
func eachSeed(t *testing.T, count uint64, run func(*testing.T, *generator)) {
	for seed := range max(count, 1) {
		t.Run(fmt.Sprintf("seed=%d", seed), func(t *testing.T) { run(t, newGenerator(seed)) })
	}
}

func TestStoreAgreesWithModel(t *testing.T) {
	eachSeed(t, *seeds, func(t *testing.T, g *generator) { runAgainstModel(t, g, false) })
}

func TestStoreAgreesWithModelAmidBackgroundWork(t *testing.T) {
	eachSeed(t, *seeds/4, func(t *testing.T, g *generator) { runAgainstModel(t, g, true) })
}

// modelRun is a store, and what the model says of it and of its past.
type modelRun struct {
	*generator
	t           *testing.T
	fs          *vfs.Mem
	store       *storage.Store
	model       *model
	background  bool
	sealedLimit int

	view       *storage.View
	viewModel  *model
	image      *storage.Image
	imageModel *model
	dirs       int
}

func runAgainstModel(t *testing.T, g *generator, background bool) {
	r := &modelRun{generator: g, t: t, fs: vfs.NewMem(), model: newModel(), background: background}
	r.open()
	start := pick[storage.Instant](g, 0, 1_700_000_000_000)
	check(r.store.Update(start, func(*storage.Batch) error { return nil }))
	r.model.advance(start)
	r.run(120)
}

// run ends by closing the store.
func (r *modelRun) run(batches int) {
	t := r.t
	g := r.generator
	defer func() { r.store.Stop() }()
	for range batches {
		r.model = g.batch(t, r.store, r.model)
		r.randomMaintenance()
		read(r.store, func(v *storage.View) { g.checkLog(t, v, r.model, g.key()) })
	}
	r.releaseView()
	read(r.store, func(v *storage.View) { g.checkAll(t, v, r.model) })
	r.store.Stop()
	settle(t, r.store)
	check(r.store.Compact())
	equal(t, "L0 segments after Compact", r.store.Stats().L0Segments, 0)
	read(r.store, func(v *storage.View) { g.checkAll(t, v, r.model) })
	equal(t, "logs", r.store.Stats().Logs, len(r.model.logs))
	equal(t, "anti-rows after Compact", r.store.AntiRows(), 0)
	equal(t, "tombstones after Compact", r.store.Tombstones(), 0)
	checkNoOrphans(t, r.fs, r.store)
	checkInspect(t, r.fs, storeDir)
	check(r.store.Close())
}

func (r *modelRun) open() {
	config := r.config(r.fs)
	r.sealedLimit = config.SealedMemtables
	r.store = must(storage.Open(storeDir, config))
	if r.background {
		r.store.Start()
	}
}

// randomMaintenance does something that must change no answer, or goes back to an image.
func (r *modelRun) randomMaintenance() {
	switch n := r.IntN(100); {
	case n < 25:
		check(r.store.Flush())
	case n < 50:
		r.store.SetIdle(r.oneIn(4))
		must(r.store.Step())
	case n < 55 && !r.background:
		settle(r.t, r.store)
	case n == 55:
		check(r.store.Compact())
	case n < 59:
		check(r.store.Close())
		r.open()
	case n < 63:
		r.releaseView()
		r.view = must(r.store.View())
		r.viewModel = r.model
	case n < 66:
		r.takeImage()
	case n == 66 && r.image != nil:
		check(r.store.Restore(r.image))
		r.model = r.imageModel
	case n < 72:
		read(r.store, func(v *storage.View) { r.checkHistory(r.t, v, r.model) })
	}
}

func (r *modelRun) releaseView() {
	if r.view != nil {
		r.checkAll(r.t, r.view, r.viewModel)
		r.view.Close()
	}
}

func (r *modelRun) takeImage() {
	r.dirs++
	dir := fmt.Sprintf("/images/%d", r.dirs)
	if r.store.Stats().SealedMemtables > 0 && r.oneIn(2) || r.store.Stats().SealedMemtables >= r.sealedLimit {
		check(r.store.Flush())
	}
	c := must(r.store.Checkpoint())
	defer c.Close()
	r.imageModel = r.model
	r.model = r.batch(r.t, r.store, r.model)
	check(c.Save(dir, []byte(dir)))
	r.image = must(storage.OpenImage(r.fs, dir))
	if r.oneIn(2) {
		r.image = must(storage.Extract(r.fs, dir+"-copy", r.image.Archive()))
	}
	equal(r.t, "meta", string(r.image.Meta()), dir)
	equal(r.t, "last transaction of the image", r.image.LastTx(), r.imageModel.last)
}

func (g *generator) checkAll(t testing.TB, v *storage.View, m *model) {
	t.Helper()
	equal(t, "last transaction", v.LastTx(), m.last)
	equal(t, "clock", v.Clock(), m.clock)
	keys := slices.Sorted(maps.Keys(m.logs))
	equalSlices(t, "keys", slices.Collect(v.Keys("")), keys, same)
	from := g.key()
	later, _ := slices.BinarySearch(keys, from)
	equalSlices(t, "keys from "+from, slices.Collect(v.Keys(from)), keys[later:], same)
	for _, key := range keys {
		g.checkRange(t, v.Log(key), m.log(key), storage.All())
		g.checkLog(t, v, m, key)
	}
	g.checkHistory(t, v, m)
}

func (g *generator) checkLog(t testing.TB, v *storage.View, m *model, key string) {
	t.Helper()
	log := v.Log(key)
	want := m.log(key)
	equal(t, "options", log.Options(), want.options)
	equal(t, "cutoff", log.Cutoff(), want.cutoff)
	equal(t, "version", log.Version(), want.version)
	equal(t, "size", must(log.Count(storage.All())), int64(len(want.entries)))
	r := g.span(m, key)
	g.checkRange(t, log, want, r)
	tied := slices.DeleteFunc(slices.Clone(want.entries), func(e storage.Entry) bool { return e.Timestamp != r.From })
	equalSlices(t, "entries at one timestamp", collect(log.At(r.From)), tied, sameEntry)
}

func (g *generator) checkRange(t testing.TB, log storage.Log, l *modelLog, r storage.Range) {
	t.Helper()
	want := l.within(r)
	what := fmt.Sprintf(" of %+v", r)
	equal(t, "count"+what, must(log.Count(r)), int64(len(want)))
	width := pick[uint64](g, 1, 7, 1000, 1e9, math.MaxUint64)
	equalSlices(t, "buckets"+what, collect(log.Buckets(r, width)), l.buckets(r, width), same)

	q := storage.PageQuery{Range: r, Reverse: g.oneIn(2), MaxEntries: 1 + len(want)/20 + g.IntN(5), MaxBytes: pick(g, 0, 0, 500)}
	scan := log.Oldest
	if q.Reverse {
		scan = log.Newest
		slices.Reverse(want)
	}
	equalSlices(t, "entries"+what, collect(scan(r)), want, sameEntry)
	var paged []storage.Entry
	for more := true; more && len(paged) <= len(want); more = q.After != nil {
		page, cursor, err := log.Page(q)
		check(err)
		paged = append(paged, page...)
		q.After = cursor
	}
	equalSlices(t, "pages"+what, paged, want, sameEntry)
}

func (g *generator) checkHistory(t testing.TB, v *storage.View, m *model) {
	t.Helper()
	equal(t, "oldest transaction", v.OldestTx(), m.oldest)
	from := pick(g, 0, storage.TxID(g.Uint64N(uint64(m.last)+2)))
	since := pick(g, 0, m.clock-storage.Instant(g.IntN(300)))
	want := slices.DeleteFunc(slices.Clone(m.history), func(tx modelTx) bool { return tx.id < from || tx.instant < since })
	got := collect(v.History(from, since))
	equal(t, "length of the history", len(got), len(want))
	for i, tx := range got {
		equal(t, "transaction", tx.ID, want[i].id)
		equal(t, "instant", tx.Instant, want[i].instant)
		var changes []storage.Change
		for c, err := range tx.Changes() {
			check(err)
			changes = append(changes, *c)
		}
		equalSlices(t, "changes", changes, want[i].changes, sameChange)
	}
	g.checkSearch(t, v, m, from)
}

func (g *generator) checkSearch(t testing.TB, v *storage.View, m *model, from storage.TxID) {
	t.Helper()
	q := storage.HistoryQuery{From: from, To: pick(g, m.last+1, from+storage.TxID(g.IntN(40))), Key: g.key(), Exact: g.oneIn(2)}
	if !q.Exact {
		q.Key = q.Key[:g.IntN(len(q.Key)+1)]
	}
	found := map[storage.TxID]bool{}
	var last storage.TxID
	for _, tx := range collect(v.SearchHistory(q)) {
		if tx.ID <= last || tx.ID < max(q.From, m.oldest) || tx.ID >= q.To {
			t.Fatalf("%+v gave transaction %d after %d", q, tx.ID, last)
		}
		last = tx.ID
		found[tx.ID] = true
	}
	keys := map[string]bool{}
	for _, tx := range m.history {
		for _, c := range tx.changes {
			if tx.id >= q.From && tx.id < q.To && (c.Key == q.Key || !q.Exact && strings.HasPrefix(c.Key, q.Key)) {
				keys[c.Key] = true
				equal(t, fmt.Sprintf("whether %+v finds transaction %d", q, tx.id), found[tx.id], true)
			}
		}
	}
	equalSlices(t, fmt.Sprintf("keys of %+v", q), collect(v.ChangedKeys(q)), slices.Sorted(maps.Keys(keys)), same)
}

func sameEntry(a, b storage.Entry) bool {
	return a.Timestamp == b.Timestamp && a.Expires == b.Expires && bytes.Equal(a.Value, b.Value)
}

func sameChange(a, b storage.Change) bool {
	entries := sameEntry(a.Entry, b.Entry)
	a.Entry = storage.Entry{}
	b.Entry = storage.Entry{}
	return entries && reflect.DeepEqual(a, b)
}

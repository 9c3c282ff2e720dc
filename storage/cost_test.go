package storage_test

import (
	"fmt"
	"math"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// meter is a file system that counts what is read from it.
type meter struct {
	*vfs.Mem
	reads, bytes atomic.Int64
}

type meteredFile struct {
	vfs.File
	meter *meter
}

func (m *meter) wrap(f vfs.File, err error) (vfs.File, error) { return meteredFile{f, m}, err }

func (m *meter) Create(path string) (vfs.File, error)   { return m.wrap(m.Mem.Create(path)) }
func (m *meter) Open(path string) (vfs.File, error)     { return m.wrap(m.Mem.Open(path)) }
func (m *meter) OpenRead(path string) (vfs.File, error) { return m.wrap(m.Mem.OpenRead(path)) }

func (f meteredFile) ReadAt(p []byte, offset int64) (int, error) {
	f.meter.reads.Add(1)
	f.meter.bytes.Add(int64(len(p)))
	return f.File.ReadAt(p, offset)
}

// metered is a store whose work is counted.
type metered struct {
	*storage.Store
	t      *testing.T
	disk   *meter
	config storage.Config
	now    time.Time // by the machine's clock
}

func openMetered(t *testing.T, config storage.Config) *metered {
	m := &metered{t: t, disk: &meter{Mem: vfs.NewMem()}, config: config, now: time.Now()}
	m.config.FS = m.disk
	m.Store = must(storage.OpenWithClock(storeDir, m.config, func() time.Time { return m.now }))
	t.Cleanup(func() { _ = m.Abandon() })
	return m
}

// reopen empties the memtable and the cache.
func (m *metered) reopen() {
	check(m.Close())
	m.Store = must(storage.OpenWithClock(storeDir, m.config, func() time.Time { return m.now }))
}

func (m *metered) flushAndSettle() {
	check(m.Flush())
	settle(m.t, m.Store)
}

// cost is the blocks that some work reads, and the rows that it touches to no purpose.
type cost struct{ blocks, rows int64 }

func (m *metered) cost(work func()) cost {
	blocks := m.disk.reads.Load()
	rows := m.RowsTouched()
	work()
	return cost{m.disk.reads.Load() - blocks, m.RowsTouched() - rows}
}

// checkGrowth builds a store at two sizes, one ten times the other, and lets each operation
// cost three times as much in the larger. Each starts with an empty cache.
func checkGrowth(t *testing.T, size int, build func(m *metered, size int), operations map[string]func(m *metered, size int)) {
	t.Helper()
	// What fits in one page is free, wherever the page boundaries fall.
	slack := cost{blocks: 4, rows: 200}
	costs := map[string][]cost{}
	for _, size := range []int{size, 10 * size} {
		m := openMetered(t, scaled)
		build(m, size)
		for name, operation := range operations {
			m.reopen()
			costs[name] = append(costs[name], m.cost(func() { operation(m, size) }))
		}
	}
	for name, c := range costs {
		t.Logf("%s: %+v", name, c)
		if c[1].blocks > 3*c[0].blocks+slack.blocks || c[1].rows > 3*c[0].rows+slack.rows {
			t.Errorf("%s costs %+v, and %+v at ten times the size", name, c[0], c[1])
		}
	}
}

// undone runs a write and takes it back, so that the next operation finds the same store.
func undone(m *metered, write func(*storage.Batch)) {
	b := must(m.Begin())
	defer b.Close()
	write(b)
}

func oldestEntry(s *storage.Store, key string) (oldest storage.Entry) {
	read(s, func(v *storage.View) {
		for e, err := range v.Log(key).Oldest(storage.All()) {
			oldest = must(e, err)
			break
		}
	})
	return oldest
}

func at(ts storage.Timestamp) storage.Range { return storage.Range{From: ts, To: ts + 1} }

// operationsOn are the common reads and writes of a log that has entries.
func operationsOn(key string) map[string]func(*metered, int) {
	late := storage.Entry{Timestamp: math.MaxUint32, Value: []byte("late")}
	return map[string]func(*metered, int){
		"newest": func(m *metered, _ int) { equal(m.t, "entries", newest(m.Store, key, 3), 3) },
		"oldest": func(m *metered, _ int) { oldestEntry(m.Store, key) },
		"size":   func(m *metered, _ int) { size(m.Store, key) },
		"at": func(m *metered, _ int) {
			ts := oldestEntry(m.Store, key).Timestamp
			read(m.Store, func(v *storage.View) { equal(m.t, "entries", len(collect(v.Log(key).At(ts))), 1) })
		},
		"late insert": func(m *metered, _ int) { undone(m, func(b *storage.Batch) { must(b.Add(key, 0, late)) }) },
		"delete": func(m *metered, _ int) {
			ts := oldestEntry(m.Store, key).Timestamp
			undone(m, func(b *storage.Batch) { check(b.DeleteRange(key, at(ts))) })
		},
		"insert at the length limit": func(m *metered, _ int) {
			n := uint64(size(m.Store, key))
			undone(m, func(b *storage.Batch) {
				check(b.Alter(key, storage.Retention{MaxLen: n}))
				must(b.Add(key, 0, storage.Entry{Timestamp: math.MaxInt64}))
				equal(m.t, "size", must(b.View().Log(key).Count(storage.All())), int64(n))
			})
		},
		"keys": func(m *metered, _ int) {
			read(m.Store, func(v *storage.View) {
				for first := range v.Keys(key) {
					equal(m.t, "key", first, key)
					break
				}
			})
		},
	}
}

func TestCostsDoNotGrowWithTheLogs(t *testing.T) {
	checkGrowth(t, 500, func(m *metered, logs int) {
		rooms{logs: logs, entries: 20 * logs, millis: 90 * dayMillis}.load(m.Store, func() { settle(t, m.Store) })
		m.flushAndSettle()
	}, operationsOn(logKey(7)))
}

func TestCostsOfAQuietLogDoNotGrowWithTheFlushes(t *testing.T) {
	checkGrowth(t, 12, func(m *metered, flushes int) {
		add(m.Store, "a", 0, numbered(0, 1)...)
		add(m.Store, "quiet", 0, numbered(0, 5)...)
		for week := range flushes {
			update(m.Store, 0, func(b *storage.Batch) {
				for n := range 300 {
					must(b.Add(logKey(n), 0, numbered(week*7*dayMillis+n, 1)...))
				}
				must(b.Add("a", 0, numbered(week*7*dayMillis, 1)...))
			})
			m.flushAndSettle()
		}
	}, operationsOn("quiet"))
}

func TestCostsDoNotGrowWithTheEntries(t *testing.T) {
	for name, order := range map[string]func(int, int) int{"ascending": ascending, "shuffled": shuffled} {
		t.Run(name, func(t *testing.T) {
			checkGrowth(t, 10_000, func(m *metered, entries int) {
				workload{entries: entries, logs: 1, order: order}.load(m.Store)
				m.flushAndSettle()
			}, operationsOn(logKey(0)))
		})
	}
}

func deleteOne(s *storage.Store, key string, ts int) {
	update(s, 0, func(b *storage.Batch) { check(b.DeleteRange(key, at(storage.Timestamp(ts)))) })
}

// Nothing is compacted, so the dead rows are all still there.
func TestCostsDoNotGrowWithTheDeletes(t *testing.T) {
	const entries = 20_000
	for name, victim := range map[string]func(i, deletes int) int{
		"oldest first":           ascending,
		"the head, newest first": descending,
		"the head, shuffled":     shuffled,
		"newest first":           func(i, _ int) int { return entries - 1 - i },
		"scattered":              func(i, deletes int) int { return i * entries / deletes },
	} {
		t.Run(name, func(t *testing.T) {
			var each []cost
			operations := operationsOn("log")
			operations["oldest, behind a late entry"] = func(m *metered, _ int) {
				undone(m, func(b *storage.Batch) {
					must(b.Add("log", 0, numbered(0, 1)...))
					page, _, err := b.View().Log("log").Page(storage.PageQuery{Range: storage.All(), MaxEntries: 2})
					equal(t, "entries", len(must(page, err)), 2)
				})
			}
			checkGrowth(t, 500, func(m *metered, deletes int) {
				add(m.Store, "log", 0, numbered(0, entries)...)
				check(m.Compact())
				total := m.cost(func() {
					for i := range deletes {
						deleteOne(m.Store, "log", victim(i, deletes))
					}
				})
				each = append(each, cost{total.blocks / int64(deletes), total.rows / int64(deletes)})
				equal(t, "size", size(m.Store, "log"), int64(entries-deletes))
				if name != "scattered" && m.Tombstones() != 1 {
					t.Errorf("%d tombstones over one stretch", m.Tombstones())
				}
			}, operations)
			if each[1].blocks > each[0].blocks+1 || each[1].rows > 3*each[0].rows+32 {
				t.Errorf("a delete costs %+v, and %+v among ten times as many", each[0], each[1])
			}
		})
	}
}

// With a time to live, the record's size is of no use.
func TestCountDoesNotOpenThePagesOfSingleDeletes(t *testing.T) {
	const entries = 50_000
	checkGrowth(t, 40, func(m *metered, deletes int) {
		add(m.Store, "log", time.Millisecond, numbered(0, 1)...)
		add(m.Store, "log", time.Hour, numbered(1, entries)...)
		advance(m.Store, 1)
		check(m.Compact())
		for i := range deletes {
			deleteOne(m.Store, "log", 1+i*entries/deletes)
		}
	}, map[string]func(*metered, int){
		"size": func(m *metered, deletes int) { equal(t, "size", size(m.Store, "log"), int64(entries-deletes)) },
	})
}

func TestCostsOfAQuietKeyDoNotGrowWithTheHistory(t *testing.T) {
	search := func(q storage.HistoryQuery) func(*metered, int) {
		return func(m *metered, _ int) {
			read(m.Store, func(v *storage.View) {
				q.To = v.LastTx() + 1
				if found := len(collect(v.SearchHistory(q))); found < 2 || found > 200 {
					t.Errorf("%d transactions were read for two", found)
				}
				equalSlices(t, "keys", collect(v.ChangedKeys(q)), []string{"quiet"}, same)
			})
		}
	}
	checkGrowth(t, 4000, func(m *metered, transactions int) {
		add(m.Store, "quiet", 0, numbered(0, 1)...)
		rooms{logs: 100, entries: transactions, millis: dayMillis}.load(m.Store, nil)
		add(m.Store, "quiet", 0, numbered(1, 1)...)
		read(m.Store, func(v *storage.View) {
			q := storage.HistoryQuery{To: v.LastTx() + 1, Key: "quiet", Exact: true}
			if found := len(collect(v.SearchHistory(q))); found > 200 {
				t.Errorf("%d transactions were read for two, before the history was repacked", found)
			}
		})
		check(m.Compact())
	}, map[string]func(*metered, int){
		"key":    search(storage.HistoryQuery{Key: "quiet", Exact: true}),
		"prefix": search(storage.HistoryQuery{Key: "q"}),
	})
}

func TestChangedKeysReadsNoRecords(t *testing.T) {
	const keys = 20_000
	m := openMetered(t, scaled)
	update(m.Store, 0, func(b *storage.Batch) {
		for i := range keys {
			must(b.Add(logKey(shuffled(i, keys)), 0, storage.Entry{Value: lines()[i%len(lines())]}))
			b.EndTx()
		}
	})
	saveImage(m.Store, "/image") // which seals the file, as a node's snapshots do
	m.reopen()
	before := m.disk.bytes.Load()
	read(m.Store, func(v *storage.View) {
		equal(t, "keys", len(collect(v.ChangedKeys(storage.HistoryQuery{From: 2, To: keys}))), keys-2)
	})
	if bytes := m.disk.bytes.Load() - before; bytes > m.Stats().HistoryBytes/3 {
		t.Errorf("read %d bytes of %d", bytes, m.Stats().HistoryBytes)
	}
}

func TestOpeningAndNewKeysDoNotReadTheDirectory(t *testing.T) {
	const logs = 30_000
	m := openMetered(t, storage.Config{CacheBytes: 1})
	create := func(from int) {
		update(m.Store, 0, func(b *storage.Batch) {
			for i := range logs {
				check(b.Create(logKey(from+2*i), storage.Options{}))
			}
		})
	}
	create(0)
	check(m.Flush())
	before := m.disk.bytes.Load()
	m.reopen()
	equal(t, "logs", m.Stats().Logs, logs)
	if bytes := m.disk.bytes.Load() - before; bytes > logs/2 {
		t.Errorf("opening a store of %d logs read %d bytes", logs, bytes)
	}
	if c := m.cost(func() { create(1) }); c.blocks > logs/200 {
		t.Errorf("%d new keys read %d blocks", logs, c.blocks)
	}
}

func TestRunWithoutTheLogCostsNoPage(t *testing.T) {
	m := openMetered(t, storage.Config{L0Limit: 100})
	const runs = 20
	for run := range runs {
		update(m.Store, 0, func(b *storage.Batch) {
			for n := range 200 {
				if n%2 == 0 || run == 0 || run == runs-1 {
					must(b.Add(logKey(n), 0, numbered(run, 1)...))
				}
			}
		})
		check(m.Flush())
	}
	m.reopen()
	equal(t, "entries of a log in two runs", newest(m.Store, logKey(1), runs), 2)
	if c := m.cost(func() { equal(t, "entries of another", newest(m.Store, logKey(199), runs), 2) }); c.blocks > 4 {
		t.Errorf("reading a log in 2 runs of %d took %d blocks", runs, c.blocks)
	}
}

func TestCompactionReadsItsInputsOnce(t *testing.T) {
	for _, flushes := range []int{8, 24} {
		t.Run(fmt.Sprint(flushes, " flushes"), func(t *testing.T) {
			m := openMetered(t, storage.Config{L0Limit: flushes, CompactionInputs: flushes, CacheBytes: 1})
			for week := range flushes {
				update(m.Store, 0, func(b *storage.Batch) {
					b.RecordHistory(false)
					for n := range 2000 {
						must(b.Add(logKey(n), 0, numbered(week*7*dayMillis+n, 1)...))
					}
				})
				check(m.Flush())
			}
			before := m.Stats()
			read := m.disk.bytes.Load()
			must(m.Step())
			read = m.disk.bytes.Load() - read
			equal(t, "runs in L0", m.Stats().L0Segments, 0)
			if read > 2*before.FileBytes {
				t.Errorf("read %d bytes of %d", read, before.FileBytes)
			}
		})
	}
}

func TestRemovingManyEntriesDoesNotCountPastEveryTombstone(t *testing.T) {
	const stride = 300
	remove := func(write func(b *storage.Batch, last storage.Timestamp) error) func(*metered, int) {
		return func(m *metered, holes int) {
			undone(m, func(b *storage.Batch) {
				check(write(b, storage.Timestamp(holes*stride-1)))
				equal(t, "size", must(b.View().Log("log").Count(storage.All())), 1)
			})
		}
	}
	checkGrowth(t, 20, func(m *metered, holes int) {
		add(m.Store, "log", 0, numbered(0, holes*stride)...)
		check(m.Compact())
		for hole := range storage.Timestamp(holes) {
			update(m.Store, 0, func(b *storage.Batch) {
				check(b.DeleteRange("log", storage.Range{From: hole*stride + 1, To: hole*stride + 21}))
			})
		}
	}, map[string]func(*metered, int){
		"trim": remove(func(b *storage.Batch, last storage.Timestamp) error { return b.TrimAt("log", last) }),
		"delete": remove(func(b *storage.Batch, last storage.Timestamp) error {
			return b.DeleteRange("log", storage.Range{To: last})
		}),
	})
}

func TestFirstMatchOfABusyPrefixDoesNotGrowWithItsKeys(t *testing.T) {
	checkGrowth(t, 4000, func(m *metered, keys int) {
		update(m.Store, 0, func(b *storage.Batch) {
			for i := range keys {
				check(b.Create(fmt.Sprintf("order:%08d", i), storage.Options{}))
				b.EndTx()
			}
		})
		saveImage(m.Store, "/image")
	}, map[string]func(*metered, int){
		"first": func(m *metered, keys int) {
			read(m.Store, func(v *storage.View) {
				for tx, err := range v.SearchHistory(storage.HistoryQuery{To: storage.TxID(keys), Key: "order:"}) {
					equal(t, "transaction", must(tx, err).ID, 1)
					break
				}
			})
		},
	})
}

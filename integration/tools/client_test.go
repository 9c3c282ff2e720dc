package tools

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

type entry = client.Entry[uint64]

func at[T client.Timestamp](ts T, value string) client.Entry[T] {
	return client.Entry[T]{Timestamp: ts, Value: []byte(value)}
}

// formatEntries renders entries as timestamp=value.
func formatEntries[T client.Timestamp](entries []client.Entry[T], err error) string {
	var words []string
	for _, e := range entries {
		words = append(words, fmt.Sprintf("%d=%s", e.Timestamp, e.Value))
	}
	return formatResult(strings.Join(words, " "), err)
}

func equalEntries[T client.Timestamp](a, b client.Entry[T]) bool {
	return a.Timestamp == b.Timestamp && bytes.Equal(a.Value, b.Value)
}

func expectError(t *testing.T, err error, causes ...error) {
	t.Helper()
	for _, cause := range causes {
		if !errors.Is(err, cause) {
			t.Errorf("got %v, want %v", err, cause)
		}
	}
}

// The parts run in turn on one cluster, each with keys of its own.
func TestEveryTypedCall(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 3)
	db, err := client.New(client.Options{Addrs: []string{c.Followers()[0].Addr}, Timeout: cluster.Patience})
	must(t, err)
	defer db.Close()
	for _, part := range []struct {
		name string
		test func(*testing.T, *client.Client)
	}{
		{"reads", testReads},
		{"deletes", testDeletes},
		{"extremes", testExtremes},
		{"options", testOptions},
		{"refusals", testRefusals},
		{"transactions", testTransactions},
		{"contention", testContention},
		{"writer", testWriter},
		{"history", testHistory},
		{"server", testServer},
		{"rules", testRules}, // last, since a rule changes what a repeated Create compares
	} {
		t.Run(part.name, func(t *testing.T) { part.test(t, db) })
	}
}

func testReads(t *testing.T, db *client.Client) {
	ctx := t.Context()
	log := db.Log("reads")
	expect(t, formatEntries(collect(log.All().Entries(ctx))), "")
	must(t, log.Insert(ctx, 30, []byte("d")))
	result, err := log.Add(ctx, at[uint64](10, "a"), at[uint64](20, "c"), at[uint64](20, "b"), at[uint64](30, "d"))
	expect(t, formatResult(result.Added, err), "3")
	expect(t, formatResult(db.LastTx(ctx)), fmt.Sprint(result.Tx))

	expect(t, formatEntries(log.Newest(ctx, 2)), "30=d 20=c")
	expect(t, formatEntries(log.At(ctx, 20)), "20=b 20=c")
	expect(t, formatEntries(log.Between(10, 30).Reverse().Read(ctx)), "20=c 20=b 10=a")
	expect(t, formatEntries(collect(log.All().Since(20).Limit(2).Entries(ctx))), "20=b 20=c")
	expect(t, formatEntries(log.All().Limit(0).Read(ctx)), "")
	expect(t, formatResult(log.Size(ctx)), "4")
	expect(t, formatResult(log.All().Before(30).Count(ctx)), "3")
	expect(t, formatResult(log.All().Buckets(ctx, 25)), "[{0 3} {25 1}]")
	first, err := log.All().Limit(2).Page(ctx, "")
	expect(t, formatEntries(first.Entries, err), "10=a 20=b")
	rest, err := log.All().Page(ctx, first.Next)
	expect(t, formatEntries(rest.Entries, err)+string(rest.Next), "20=c 30=d")
	must(t, log.Expect(ctx, result.Tx))
	expectError(t, log.Expect(ctx, result.Tx-1), client.ErrConflict)

	_, err = log.AddNow(ctx, []byte("now"))
	must(t, err)
	recent, err := log.Recent(ctx, uint64(time.Hour/time.Millisecond))
	if err != nil || len(recent) != 1 || time.Since(client.ToTime(recent[0].Timestamp, client.Milliseconds)).Abs() > time.Hour {
		t.Errorf("the last hour holds %s", formatEntries(recent, err))
	}
	must(t, log.AddBehind(ctx, at[uint64](5, "behind")))
	cluster.Eventually(t, "a stale read to see the write behind", func() error {
		if got := formatEntries(log.Stale().At(ctx, 5)); got != "5=behind" {
			return errors.New(got)
		}
		return nil
	})
}

func testDeletes(t *testing.T, db *client.Client) {
	ctx := t.Context()
	log := db.Log("deletes")
	for ts := range uint64(8) {
		must(t, log.Insert(ctx, ts, nil))
	}
	must(t, log.Between(4, 6).Delete(ctx))
	must(t, log.TrimAt(ctx, 1))
	expect(t, formatEntries(log.All().Read(ctx)), "1= 2= 3= 6= 7=")
	must(t, log.Trim(ctx, 3))
	expect(t, formatResult(log.Cutoff(ctx)), "3")
	expectError(t, log.All().Limit(1).Delete(ctx), client.ErrNotWritten, client.ErrBadCommand)
	must(t, log.Clear(ctx))
	expect(t, formatResult(log.Cutoff(ctx))+" "+formatResult(log.Size(ctx)), "8 0")
	must(t, log.Drop(ctx))
	must(t, log.Expect(ctx, 0))
}

func testExtremes(t *testing.T, db *client.Client) {
	ctx := t.Context()
	unsigned := db.Log("\x00\xff\r\n")
	signed := db.SignedLog("signed")
	must(t, unsigned.Insert(ctx, math.MaxUint64, []byte("\r\n\xff")))
	expect(t, formatEntries(collect(unsigned.All().Entries(ctx))), "18446744073709551615=\r\n\xff")
	must(t, signed.Create(ctx, client.LogOptions{}))
	_, err := signed.Add(ctx, at[int64](math.MaxInt64, "z"), at[int64](math.MinInt64, "a"), at[int64](-1, "m"))
	must(t, err)
	expect(t, formatEntries(signed.All().Read(ctx)), "-9223372036854775808=a -1=m 9223372036854775807=z")
	expect(t, formatResult(signed.Between(-5, 5).Buckets(ctx, 10)), "[{-10 1}]")
	_, err = db.Log("signed").All().Read(ctx)
	expectError(t, err, client.ErrOutOfRange)

	// With values this large, a page reaches its size limit before its entry limit.
	large := db.Log("large")
	var entries []entry
	for ts := range uint64(15) {
		entries = append(entries, entry{Timestamp: ts, Value: bytes.Repeat([]byte{byte(ts)}, 1<<20)})
	}
	_, err = large.Add(ctx, entries...)
	must(t, err)
	got, err := collect(large.All().Entries(ctx))
	if err != nil || !slices.EqualFunc(got, entries, equalEntries) {
		t.Errorf("%d of the largest values came back, or altered: %v", len(got), err)
	}
	_, err = large.Add(ctx, append(entries, entries[:2]...)...)
	expectError(t, err, client.ErrNotWritten, client.ErrTooBig)
	must(t, large.Drop(ctx))
}

func testOptions(t *testing.T, db *client.Client) {
	ctx := t.Context()
	log := db.Log("options")
	options := client.LogOptions{Unit: client.Seconds, Duplicates: true, TTL: time.Millisecond, MaxLen: 9, MaxAhead: time.Hour}
	must(t, log.Create(ctx, options))
	must(t, log.Insert(ctx, 1, []byte("brief")))
	must(t, log.WithTTL(time.Hour).Insert(ctx, 2, []byte("long")))
	must(t, log.WithoutExpiry().Insert(ctx, 3, []byte("lasting")))
	cluster.Eventually(t, "the brief entry alone to expire", func() error {
		if got := formatEntries(log.All().Read(ctx)); got != "2=long 3=lasting" {
			return errors.New(got)
		}
		return nil
	})
	info, err := log.Info(ctx)
	expect(t, formatResult(info.LogOptions, err), fmt.Sprint(options))
	expect(t, fmt.Sprint(info.Size, info.Min, info.Max), "2 2 3")
	must(t, log.Alter(ctx, client.Alteration{TTL: new(time.Duration(0)), Retain: new(time.Hour)}))
	options.TTL = 0
	options.Retain = time.Hour
	info, err = log.Info(ctx)
	expect(t, formatResult(info.LogOptions, err), fmt.Sprint(options))
	expect(t, fmt.Sprint(info.Size), "0")
}

func testRules(t *testing.T, db *client.Client) {
	ctx := t.Context()
	short := client.Rule{Prefix: "rules/", TTL: time.Hour, Retain: time.Minute, MaxLen: 5, MaxAhead: time.Second}
	long := client.Rule{Prefix: "rules/long/", MaxLen: 7}
	must(t, db.SetRule(ctx, long))
	must(t, db.SetRule(ctx, short))
	expect(t, formatResult(db.Rules(ctx)), fmt.Sprint([]client.Rule{short, long}))

	must(t, db.Log("rules/long/a").Insert(ctx, 1, nil))
	must(t, db.Log("rules/a").Create(ctx, client.LogOptions{MaxLen: 9}))
	zeros := client.Alteration{TTL: new(time.Duration(0)), Retain: new(time.Duration(0))}
	must(t, db.Log("rules/b").CreateWith(ctx, client.LogOptions{}, zeros))
	must(t, db.Log("rules/c").Alter(ctx, zeros))
	for key, want := range map[string]client.LogOptions{
		"rules/long/a": {MaxLen: 7},
		"rules/a":      {TTL: time.Hour, Retain: time.Minute, MaxLen: 9, MaxAhead: time.Second},
		"rules/b":      {MaxLen: 5, MaxAhead: time.Second},
		"rules/c":      {MaxLen: 5, MaxAhead: time.Second},
	} {
		want.Unit = client.Milliseconds
		info, err := db.Log(key).Info(ctx)
		expect(t, key+formatResult(info.LogOptions, err), key+fmt.Sprint(want))
	}

	expect(t, formatResult(db.DeleteRule(ctx, short.Prefix)), "true")
	expect(t, formatResult(db.DeleteRule(ctx, short.Prefix)), "false")
	expect(t, formatResult(db.Rules(ctx)), fmt.Sprint([]client.Rule{long}))
}

func testRefusals(t *testing.T, db *client.Client) {
	ctx := t.Context()
	log := db.Log("refusals")
	must(t, log.Create(ctx, client.LogOptions{MaxAhead: time.Hour}))
	expectError(t, log.Create(ctx, client.LogOptions{}), client.ErrNotWritten, client.ErrExists)
	expectError(t, log.Insert(ctx, 1<<60, nil), client.ErrNotWritten, client.ErrAhead)
	expectError(t, log.WithTTL(0).Insert(ctx, 1, nil), client.ErrNotWritten, client.ErrBadCommand)
	expectError(t, db.SignedLog("refusals").Insert(ctx, -1, nil), client.ErrNotWritten, client.ErrBadCommand)
	_, err := log.Add(ctx)
	expectError(t, err, client.ErrNotWritten, client.ErrBadCommand)
	_, err = log.All().Page(ctx, "no cursor")
	expectError(t, err, client.ErrBadCommand)
	expect(t, formatResult(log.Size(ctx)), "0")
}

func testTransactions(t *testing.T, db *client.Client) {
	ctx := t.Context()
	log := db.Log("tx/a")
	other := db.Log("tx/b")
	tx := db.NewTx()
	a := log.In(tx)
	b := other.In(tx)
	a.Expect(0)
	a.Create(client.LogOptions{Duplicates: true})
	added := a.Add(at[uint64](1, "a"), at[uint64](2, "b"), at[uint64](3, "c"), at[uint64](4, "d"), at[uint64](5, "e"))
	a.Insert(5, []byte("e"))
	a.TrimAt(2)
	a.Trim(4)
	log.Between(4, 5).In(tx).Delete()
	a.Alter(client.Alteration{MaxLen: new(uint64(7))})
	b.AddNow([]byte("now"))
	recent := b.Recent(60_000)
	b.Clear()
	cleared := b.Size()
	b.Drop()
	all := log.All().In(tx).Read()
	newest := a.Newest(1)
	fives := a.At(5)
	count := log.All().In(tx).Count()
	buckets := log.All().In(tx).Buckets(4)
	cutoff := a.Cutoff()
	info := a.Info()
	must(t, tx.Commit(ctx))
	expect(t, formatEntries(slices.Concat(all.Value(), newest.Value(), fives.Value()), nil), "3=c 5=e 5=e 5=e 5=e 5=e")
	results := fmt.Sprint(added.Value().Added, len(recent.Value()), cleared.Value(),
		count.Value(), buckets.Value(), cutoff.Value(), info.Value().MaxLen)
	expect(t, results, "5 1 0 3 [{0 1} {4 2}] 3 7")
	must(t, log.Expect(ctx, added.Value().Tx))
	expectError(t, tx.Commit(ctx), client.ErrClosed)
	must(t, db.NewTx().Commit(ctx))

	for cause, addFailingCommand := range map[error]func(*client.Tx){
		client.ErrConflict:   func(tx *client.Tx) { log.In(tx).Expect(0) },
		client.ErrExists:     func(tx *client.Tx) { log.In(tx).Create(client.LogOptions{}) },
		client.ErrBadCommand: func(tx *client.Tx) { log.WithTTL(0).In(tx).Insert(9, nil) },
		client.ErrTooBig: func(tx *client.Tx) {
			log.In(tx).Insert(9, make([]byte, 65<<10))
			log.In(tx).At(9)
		},
	} {
		tx := db.NewTx()
		other.In(tx).Insert(1, []byte("must not stay"))
		addFailingCommand(tx)
		expectError(t, tx.Commit(ctx), client.ErrNotWritten, cause)
		expect(t, formatResult(other.Size(ctx)), "0")
	}
}

// Each caller appends the log's size, which only Expect keeps free of repeats.
func testContention(t *testing.T, db *client.Client) {
	const (
		callers = 4
		rounds  = 10
	)
	ctx := t.Context()
	log := db.Log("contention")
	var work sync.WaitGroup
	for range callers {
		work.Go(func() {
			done := 0
			for done < rounds {
				info, err := log.Info(ctx)
				if err == nil {
					tx := db.NewTx()
					log.In(tx).Expect(info.Version)
					log.In(tx).Insert(uint64(info.Size), nil)
					err = tx.Commit(ctx)
				}
				if err == nil {
					done++
				} else if !errors.Is(err, client.ErrConflict) {
					t.Error(err)
					return
				}
			}
		})
	}
	work.Wait()
	expect(t, formatResult(log.Size(ctx)), fmt.Sprint(callers*rounds))
}

func testWriter(t *testing.T, db *client.Client) {
	const distinct = 12_345
	ctx := t.Context()
	log := db.Log("writer")
	w := log.NewWriter(ctx, client.WriterOptions{})
	for range 2 {
		for ts := range uint64(distinct) {
			must(t, w.Add(ts, fmt.Append(nil, ts)))
		}
		must(t, w.Flush())
		expect(t, formatResult(log.Size(ctx)), fmt.Sprint(distinct))
	}
	must(t, w.Close())
	wantStats := client.WriterStats{Taken: 2 * distinct, Written: 2 * distinct, Added: distinct, Contiguous: 2 * distinct}
	expect(t, fmt.Sprint(w.Stats()), fmt.Sprint(wantStats))
	next := uint64(distinct)
	for e, err := range log.All().Reverse().Entries(ctx) {
		next--
		if err != nil || e.Timestamp != next || string(e.Value) != fmt.Sprint(next) {
			t.Fatalf("got %v, %v in place of entry %d", e, err, next)
		}
	}
	expect(t, fmt.Sprint(next), "0")

	must(t, log.Alter(ctx, client.Alteration{MaxAhead: new(time.Hour)}))
	w = log.NewWriter(ctx, client.WriterOptions{BatchEntries: 2, InFlight: 1, Linger: -1})
	for _, ts := range []uint64{1, 2, 3, 1 << 60, 5} {
		_ = w.Add(ts, []byte("more")) // Close reports the failure, whenever it comes.
	}
	expectError(t, w.Close(), client.ErrNotWritten, client.ErrAhead)
	expect(t, fmt.Sprint(w.Stats().Contiguous)+" "+formatResult(log.Size(ctx)), fmt.Sprint(2, distinct+2))
}

func formatChanges(transactions []client.Transaction, err error) string {
	var words []string
	for _, tx := range transactions {
		for _, c := range tx.Changes {
			switch word := string(c.Kind) + " " + c.Key; {
			case c.Kind == client.ChangeDeleteRange:
				words = append(words, fmt.Sprint(word, " ", c.From, c.To))
			case c.Options != nil:
				words = append(words, fmt.Sprint(word, " ", c.Options.Signed, c.Options.MaxLen))
			default:
				words = append(words, fmt.Sprintf("%s %v %q %v", word, c.Timestamp, c.Value, !c.Expires.IsZero()))
			}
		}
	}
	return formatResult(strings.Join(words, ", "), err)
}

func testHistory(t *testing.T, db *client.Client) {
	ctx := t.Context()
	log := db.SignedLog("history/a")
	before, err := db.LastTx(ctx)
	must(t, err)
	must(t, errors.Join(
		log.Create(ctx, client.LogOptions{}),
		log.WithTTL(time.Hour).Insert(ctx, -2, []byte("v")),
		db.Log("elsewhere").Insert(ctx, 1, nil),
		log.All().Since(-3).Delete(ctx),
		log.TrimAt(ctx, -1),
		log.Alter(ctx, client.Alteration{MaxLen: new(uint64(5))}),
		log.Drop(ctx),
	))
	const want = `create history/a true 0, ins history/a -2 "v" true, delrange history/a -3 <nil>, ` +
		`cutoff history/a -1 "" false, alter history/a true 5, drop history/a 0 "" false`
	start := client.AtTx(before + 1)
	open := client.Bound{}

	all, err := collect(db.History(ctx, start, open, client.ByKey("history/a")))
	expect(t, formatChanges(all, err), want)
	if t.Failed() {
		return
	}
	byTime, err := collect(db.History(ctx, client.AtTime(all[0].Time), open, client.ByPrefix("history/")))
	expect(t, formatChanges(byTime, err), want)
	ids, err := collect(db.TxIDs(ctx, start, client.AtTx(before+3)))
	expect(t, formatResult(ids, err), fmt.Sprint([]client.TxID{before + 1, before + 2}))
	keys, err := db.ChangedKeys(ctx, start, open)
	expect(t, formatResult(slices.Sorted(slices.Values(keys)), err), "[elsewhere history/a]")
	changes, err := db.Changes(ctx, before+2)
	expect(t, formatChanges([]client.Transaction{{Changes: changes}}, err), `ins history/a -2 "v" true`)

	tailing, stop := context.WithCancel(ctx)
	defer stop()
	var tailed []client.Transaction
	for tx, err := range db.Tail(tailing, before, client.ByPrefix("history/")) {
		if err != nil {
			expectError(t, err, context.Canceled)
			continue
		}
		tailed = append(tailed, tx)
		if len(tailed) == len(all) {
			stop()
		}
	}
	expect(t, formatChanges(tailed, nil), want)

	must(t, db.TrimHistory(ctx, client.AtTx(before+7)))
	expect(t, formatResult(collect(db.TxIDs(ctx, open, open))), fmt.Sprint([]client.TxID{before + 7}))
	must(t, db.TrimHistory(ctx, open))
	_, err = collect(db.Tail(ctx, before+6, client.Filter{}))
	expectError(t, err, client.ErrTruncated)
}

func testServer(t *testing.T, db *client.Client) {
	ctx := t.Context()
	must(t, db.Ping(ctx))
	must(t, db.SetConfig(ctx, "history-retention", "forever"))
	expect(t, formatResult(db.Config(ctx, "history-ret*")), "map[history-retention:forever]")
	reply, err := db.Do(ctx, "ECHO", "hello")
	expect(t, formatResult(reply.Text, err), "hello")

	var keys []string
	tx := db.NewTx()
	for i := range 1500 { // More than a page.
		keys = append(keys, fmt.Sprintf("keys/%04d", i))
		db.Log(keys[i]).In(tx).Create(client.LogOptions{})
	}
	must(t, tx.Commit(ctx))
	listed, err := collect(db.Keys(ctx, client.KeysOptions{Prefix: "keys/", After: keys[9]}))
	expect(t, formatResult(listed, err), fmt.Sprint(keys[10:]))

	var backup bytes.Buffer
	var announced int64
	last, err := db.Backup(ctx, &backup, func(_, total int64) { announced = total })
	expect(t, formatResult(last, err), formatResult(db.LastTx(ctx)))
	if announced == 0 || announced != int64(backup.Len()) {
		t.Errorf("a backup of %d bytes was announced as %d", backup.Len(), announced)
	}
}

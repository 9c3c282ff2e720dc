package fsm

import (
	"encoding/base64"
	"iter"
	"strings"

	"github.com/tidelogdb/tidelog/storage"
)

// A page is held in memory, so it is bounded whatever the client asks for.
const (
	maxPageEntries = MaxEntries
	maxPageBytes   = 4 << 20
)

// fewEntries is how many a reply holds whatever their size.
const fewEntries = 32

func readNewest(q query) error { return sendEntries(q.log(), storage.All(), true, q.Limit, q.out) }

func readRange(q query) error {
	log, within, err := q.logRange()
	if err != nil {
		return err
	}
	return sendEntries(log, within, q.Reverse, q.Limit, q.out)
}

func readAt(q query) error {
	log := q.log()
	options := q.boundOptions(log)
	ts, err := q.From.timestamp(&options, q.present)
	if err != nil {
		return err
	}
	within := storage.Range{From: ts, To: ts + 1, OpenTo: ts+1 == smallestTimestamp(&options)}
	return entryList(log, log.At(ts), within, NoLimit, q.out).send(q.out)
}

func readLast(q query) error {
	log := q.log()
	options := q.boundOptions(log)
	end, err := q.To.timestamp(&options, q.present+1)
	if err != nil {
		return err
	}
	smallest := smallestTimestamp(&options)
	if q.To.Kind == StampNow && end == options.TimestampAt(q.present) && end+1 != smallest {
		end++ // a second is longer than the clock's step
	}
	length := min(q.N, uint64(end-smallest))
	return sendEntries(log, storage.Range{From: end - storage.Timestamp(length), To: end}, false, NoLimit, q.out)
}

// smallestTimestamp is also what the largest one wraps around to.
func smallestTimestamp(o *storage.Options) storage.Timestamp {
	if o.Signed {
		return 1 << 63
	}
	return 0
}

func readSize(q query) error { return sendCount(q.log(), storage.All(), q.out) }

func readCount(q query) error {
	log, within, err := q.logRange()
	if err != nil {
		return err
	}
	return sendCount(log, within, q.out)
}

func sendCount(log storage.Log, within storage.Range, out Sink) error {
	n, err := log.Count(within)
	if err != nil {
		return err
	}
	out.Number(uint64(n))
	return nil
}

func readCutoff(q query) error {
	log := q.log()
	if err := q.view.Err(); err != nil {
		return err
	}
	q.out.Timestamp(log.Cutoff(), log.Options().Signed)
	return nil
}

func readInfo(q query) error { return sendInfo(q.log(), q.out) }

func sendEntries(log storage.Log, within storage.Range, reverse bool, limit uint64, out Sink) error {
	if reverse && limit > 0 && limit <= fewEntries {
		return sendNewest(log, within, int(limit), out)
	}
	items := log.Oldest(within)
	if reverse {
		items = log.Newest(within)
	}
	return entryList(log, items, within, limit, out).send(out)
}

// entryList takes the entries of a log that lie within a range.
func entryList(log storage.Log, items iter.Seq2[storage.Entry, error], within storage.Range, limit uint64, out Sink) list[storage.Entry] {
	signed := log.Options().Signed
	return list[storage.Entry]{
		items: items, limit: limit,
		size:  func(e storage.Entry) int { return len(e.Value) + 256 },
		count: func() (int64, error) { return log.Count(within) },
		write: func(e storage.Entry) error {
			out.Entry(e.Value, e.Timestamp, signed)
			return nil
		},
	}
}

// sendNewest answers the commonest read without allocating.
func sendNewest(log storage.Log, within storage.Range, limit int, out Sink) error {
	held := make([]storage.Entry, 0, fewEntries)
	signed := log.Options().Signed
	for e, err := range log.Newest(within) {
		if err != nil {
			return err
		}
		held = append(held, e)
		if len(held) == limit {
			break
		}
	}
	out.Array(len(held))
	for _, e := range held {
		out.Entry(e.Value, e.Timestamp, signed)
	}
	return out.Err()
}

func readPage(q query) error {
	log, within, err := q.logRange()
	if err != nil {
		return err
	}
	if q.Limit == 0 {
		return Refuse(BadCommand, "the LIMIT of a page must be at least 1")
	}
	page := storage.PageQuery{Range: within, Reverse: q.Reverse, MaxEntries: int(min(q.Limit, maxPageEntries)), MaxBytes: maxPageBytes}
	if q.After != nil {
		page.After, err = base64.RawURLEncoding.AppendDecode([]byte{}, q.After)
		if err != nil {
			return storage.ErrCursor
		}
	}
	entries, cursor, err := log.Page(page)
	if err != nil {
		return err
	}
	q.out.Array(2)
	if cursor == nil {
		q.out.Null()
	} else {
		q.out.Text(base64.RawURLEncoding.EncodeToString(cursor))
	}
	q.out.Array(len(entries))
	for _, e := range entries {
		q.out.Entry(e.Value, e.Timestamp, log.Options().Signed)
	}
	return nil
}

func readBuckets(q query) error {
	log, within, err := q.logRange()
	if err != nil {
		return err
	}
	if q.N == 0 {
		return Refuse(BadCommand, "the width of a BUCKET must be at least 1")
	}
	return list[storage.Bucket]{
		items: log.Buckets(within, q.N), limit: NoLimit,
		size:  func(storage.Bucket) int { return 16 },
		spend: func(b storage.Bucket) error { return q.budget.spend(workOfBucket(b)) },
		write: func(b storage.Bucket) error {
			q.out.Array(2)
			q.out.Timestamp(b.Start, log.Options().Signed)
			q.out.Number(uint64(b.Count))
			return nil
		},
	}.send(q.out)
}

func sendInfo(log storage.Log, out Sink) error {
	size, err := log.Count(storage.All())
	var oldest, newest storage.Entry
	if err == nil {
		oldest, _, err = first(log.Oldest(storage.All()))
	}
	if err == nil {
		newest, _, err = first(log.Newest(storage.All()))
	}
	if err != nil {
		return err
	}
	options := log.Options()
	out.Map(5 + optionPairs)
	out.Text("size")
	out.Number(uint64(size))
	out.Text("cutoff")
	out.Timestamp(log.Cutoff(), options.Signed)
	edge := func(name string, e storage.Entry) {
		out.Text(name)
		if size == 0 {
			out.Null()
		} else {
			out.Timestamp(e.Timestamp, options.Signed)
		}
	}
	edge("min", oldest)
	edge("max", newest)
	out.Text("version")
	out.Number(uint64(log.Version()))
	sendOptions(&options, out)
	return nil
}

// optionPairs is the number of pairs that sendOptions writes.
const optionPairs = 7

func sendOptions(o *storage.Options, out Sink) {
	number := func(name string, n uint64) {
		out.Text(name)
		out.Number(n)
	}
	out.Text("unit")
	out.Text(o.Unit.String())
	number("signed", boolToUint(o.Signed))
	number("duplicates", boolToUint(o.Duplicates))
	number("ttl", uint64(o.TTL.Milliseconds()))
	number("retain", uint64(o.Retain.Milliseconds()))
	number("maxlen", o.MaxLen)
	number("maxahead", uint64(o.MaxAhead.Milliseconds()))
}

func boolToUint(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

func readKeys(q query) error {
	from := q.Key
	if q.After != nil {
		from = max(from, string(q.After)+"\x00")
	}
	keys := keyList(q.Limit, q.out, func(yield func(string, error) bool) {
		for key := range q.view.Keys(from) {
			if !strings.HasPrefix(key, q.Key) || !yield(key, nil) {
				return
			}
		}
		if err := q.view.Err(); err != nil {
			yield("", err)
		}
	})
	keys.spend = func(string) error { return q.budget.spend(lookupWork) }
	return keys.send(q.out)
}

func keyList(limit uint64, out Sink, keys func(func(string, error) bool)) list[string] {
	return list[string]{
		items: keys, limit: limit,
		size: func(key string) int { return len(key) + 16 },
		write: func(key string) error {
			out.Text(key)
			return nil
		},
	}
}

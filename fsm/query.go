package fsm

import (
	"encoding/base64"
	"fmt"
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

// Query answers a read from this replica's state. present is the time that OpLast
// counts from, unless the clock is later. A refusal is an *Error, and comes before
// anything is written.
func (m *Machine) Query(c *Command, present storage.Instant, out Sink) error {
	view, err := m.store.View()
	if err != nil {
		return err
	}
	defer view.Close()
	if c.Op >= OpTxNow {
		err = historyView{view, m.history.Load()}.read(c, out)
	} else {
		err = readLog(view, c, max(present, view.Clock()), out)
	}
	if err != nil {
		if reply := refusal(err); reply != nil {
			return reply
		}
	}
	return err
}

// NeedsTick reports whether a read shows a cutoff that follows the clock, and the
// clock is behind the present because nothing has been due.
func (m *Machine) NeedsTick(c *Command, present storage.Instant) bool {
	if c.Op != OpCutoff && c.Op != OpInfo {
		return false
	}
	view, err := m.store.View()
	if err != nil {
		return false
	}
	defer view.Close()
	return view.Log(c.Key).Options().Retain > 0 && present-view.Clock() > slotMillis
}

func readLog(view *storage.View, c *Command, present storage.Instant, out Sink) error {
	log := view.Log(c.Key)
	options := c.boundOptions(log)
	within, err := c.selection(&options, present)
	if err != nil {
		return err
	}
	switch c.Op {
	case OpGet:
		return sendEntries(log, within, true, c.Limit, out)
	case OpRange:
		return sendEntries(log, within, c.Reverse, c.Limit, out)
	case OpAt, OpLast:
		return sendEntries(log, within, false, NoLimit, out)
	case OpPage:
		return sendPage(log, within, c, out)
	case OpSize, OpCount:
		n, err := log.Count(within)
		if err == nil {
			out.Number(uint64(n))
		}
		return err
	case OpBuckets:
		return sendBuckets(log, within, c.N, out)
	case OpCutoff:
		out.Timestamp(log.Cutoff(), options.Signed)
		return nil
	case OpInfo:
		return sendInfo(log, out)
	case OpKeys:
		return sendKeys(view, c, out)
	}
	return fmt.Errorf("command %d is not a read of a log", c.Op)
}

// selection returns the timestamps that a read is about.
func (c *Command) selection(o *storage.Options, present storage.Instant) (storage.Range, error) {
	var smallest storage.Timestamp
	if o.Signed {
		smallest = 1 << 63
	}
	switch c.Op {
	case OpRange, OpPage, OpCount, OpBuckets:
		return c.bounds(o, present)
	case OpAt:
		ts, err := c.From.timestamp(o, present)
		return storage.Range{From: ts, To: ts + 1, OpenTo: ts+1 == smallest}, err
	case OpLast:
		end, err := c.To.timestamp(o, present+1)
		if c.To.Kind == StampNow && end == o.TimestampAt(present) && end+1 != smallest {
			end++ // a second is longer than the clock's step
		}
		return storage.Range{From: end - storage.Timestamp(min(c.N, uint64(end-smallest))), To: end}, err
	}
	return storage.All(), nil
}

func sendEntries(log storage.Log, within storage.Range, reverse bool, limit uint64, out Sink) error {
	if reverse && limit > 0 && limit <= fewEntries {
		return sendNewest(log, within, int(limit), out)
	}
	items := log.Oldest(within)
	signed := log.Options().Signed
	if reverse {
		items = log.Newest(within)
	}
	return list[storage.Entry]{
		items: items, limit: limit,
		size:  func(e storage.Entry) int { return len(e.Value) + 256 },
		count: func() (int64, error) { return log.Count(within) },
		write: func(e storage.Entry) error {
			out.Entry(e.Value, e.Timestamp, signed)
			return nil
		},
	}.send(out)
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

func sendPage(log storage.Log, within storage.Range, c *Command, out Sink) (err error) {
	if c.Limit == 0 {
		return Refuse(BadCommand, "the LIMIT of a page must be at least 1")
	}
	q := storage.PageQuery{Range: within, Reverse: c.Reverse, MaxEntries: int(min(c.Limit, maxPageEntries)), MaxBytes: maxPageBytes}
	if c.After != nil {
		if q.After, err = base64.RawURLEncoding.AppendDecode([]byte{}, c.After); err != nil {
			return storage.ErrCursor
		}
	}
	entries, cursor, err := log.Page(q)
	if err != nil {
		return err
	}
	out.Array(2)
	if cursor == nil {
		out.Null()
	} else {
		out.Text(base64.RawURLEncoding.EncodeToString(cursor))
	}
	out.Array(len(entries))
	for _, e := range entries {
		out.Entry(e.Value, e.Timestamp, log.Options().Signed)
	}
	return nil
}

func sendBuckets(log storage.Log, within storage.Range, width uint64, out Sink) error {
	if width == 0 {
		return Refuse(BadCommand, "the width of a BUCKET must be at least 1")
	}
	return list[storage.Bucket]{
		items: log.Buckets(within, width), limit: NoLimit,
		size: func(storage.Bucket) int { return 16 },
		write: func(b storage.Bucket) error {
			out.Array(2)
			out.Timestamp(b.Start, log.Options().Signed)
			out.Number(uint64(b.Count))
			return nil
		},
	}.send(out)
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
	out.Map(5 + optionFields)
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

// optionFields is the number of pairs that sendOptions writes.
const optionFields = 7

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

func sendKeys(view *storage.View, c *Command, out Sink) error {
	from := c.Key
	if c.After != nil {
		from = max(from, string(c.After)+"\x00")
	}
	return keyList(c.Limit, out, func(yield func(string, error) bool) {
		for key := range view.Keys(from) {
			if !strings.HasPrefix(key, c.Key) || !yield(key, nil) {
				return
			}
		}
	}).send(out)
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

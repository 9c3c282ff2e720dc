package storage

import (
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/history"
)

// ChangeKind says what a Change did. The values are part of the formats.
type ChangeKind uint8

// The kinds of change, and the fields that each sets.
const (
	Inserted     ChangeKind = iota + 1 // Entry
	RangeDeleted                       // Range
	CutoffRaised                       // Entry.Timestamp
	Created                            // Options
	Altered                            // Options
	Dropped
)

// Flags beside the kind in the first byte of an encoded change.
const (
	changeSameKey = 1 << 6
	changeSigned  = 1 << 7
)

// Change is one effect of a transaction on one log.
type Change struct {
	Kind   ChangeKind
	Key    string
	Signed bool // whether the log's timestamps are signed
	Entry  Entry
	Range  Range
	// Options are all of the log's options after the change.
	Options Options
}

// recordChange marks the transaction as changed, and adds a change to its record in the history.
func (b *Batch) recordChange(r *logState, c *Change) {
	head := b.view.head
	tx := &b.tx
	config := b.writer.config
	if !tx.changed && head.RecordHistory {
		head.tail.Begin(head.Clock, config.HistoryWindow.Milliseconds(), config.PageBytes)
	}
	tag := byte(c.Kind)
	if tx.log == r.id {
		tag |= changeSameKey
	} else {
		tx.bytes += len(c.Key)
	}
	tx.changed = true
	tx.log = r.id
	tx.bytes += len(c.Entry.Value) + 1
	b.stale = true
	if !head.RecordHistory {
		return
	}
	if r.options.Signed {
		tag |= changeSigned
	}
	buf := append(*head.tail.Record(), tag)
	if tag&changeSameKey == 0 {
		buf = codec.AppendBytes(buf, c.Key)
		head.tail.Note(r.key)
	}
	switch c.Kind {
	case Inserted:
		var ttl uint64
		if c.Entry.Expires != Never {
			ttl = uint64(int64(c.Entry.Expires) - head.Clock)
		}
		buf = binary.AppendVarint(buf, int64(c.Entry.Timestamp-tx.ts))
		buf = binary.AppendUvarint(buf, ttl)
		buf = codec.AppendBytes(buf, c.Entry.Value)
		tx.ts = c.Entry.Timestamp
	case RangeDeleted:
		buf = codec.AppendBool(buf, c.Range.OpenFrom)
		buf = codec.AppendBool(buf, c.Range.OpenTo)
		buf = codec.AppendUints(buf, uint64(c.Range.From), uint64(c.Range.To))
	case CutoffRaised:
		buf = codec.AppendUints(buf, uint64(c.Entry.Timestamp))
	case Created, Altered:
		buf = c.Options.append(buf)
	}
	*head.tail.Record() = buf
}

// Transaction is one record of the history.
type Transaction struct {
	ID      TxID
	Instant Instant
	data    []byte
}

func transactionOf(r history.Record) Transaction {
	return Transaction{ID: TxID(r.Number), Instant: Instant(r.Instant), data: r.Data}
}

// Clone returns a copy that shares no memory with its neighbours in the history.
func (t Transaction) Clone() Transaction {
	t.data = slices.Clone(t.data)
	return t
}

// Changes yields the transaction's changes, in order. Each is valid until the next.
func (t Transaction) Changes() iter.Seq2[*Change, error] {
	return func(yield func(*Change, error) bool) {
		var c Change
		var ts Timestamp
		d := codec.NewDecoder(t.data)
		for d.Len() > 0 {
			tag := d.Byte()
			c = Change{Kind: ChangeKind(tag &^ (changeSameKey | changeSigned)), Key: c.Key, Signed: tag&changeSigned != 0}
			if tag&changeSameKey == 0 {
				c.Key = string(d.Bytes())
			}
			switch c.Kind {
			case Inserted:
				ts += Timestamp(d.Int())
				c.Entry = Entry{Timestamp: ts, Expires: Never}
				if ttl := d.Uint(); ttl != 0 {
					c.Entry.Expires = t.Instant + Instant(ttl)
				}
				c.Entry.Value = d.Bytes()
			case RangeDeleted:
				c.Range = Range{OpenFrom: d.Bool(), OpenTo: d.Bool(), From: Timestamp(d.Uint()), To: Timestamp(d.Uint())}
			case CutoffRaised:
				c.Entry.Timestamp = Timestamp(d.Uint())
			case Created, Altered:
				c.Options = decodeOptions(d)
			case Dropped:
			default:
				d.Fail("unknown kind of change")
			}
			if err := d.Err(); err != nil {
				yield(nil, fmt.Errorf("transaction %d: %w", t.ID, err))
				return
			}
			if !yield(&c, nil) {
				return
			}
		}
	}
}

// RecordHistory ends the transaction, and turns the history on or off. A new store
// has it on. Turning it off discards what there is.
func (b *Batch) RecordHistory(on bool) {
	last := b.EndTx()
	if !on {
		b.TrimHistory(last + 1)
	}
	b.view.head.RecordHistory = on
	b.stale = true
}

// TrimHistory ends the transaction, and discards the history before the given one.
// A file is deleted by the first flush that finds it wholly discarded.
func (b *Batch) TrimHistory(before TxID) {
	head := b.view.head
	last := b.EndTx()
	head.OldestT = max(head.OldestT, uint64(min(before, last+1)))
	b.stale = true
	if before > last { // start a new block, so that the earlier ones can be discarded whole
		head.tail.CloseBlock()
	}
}

// OldestTx returns the first transaction that the history keeps, or will keep.
func (v *View) OldestTx() TxID { return TxID(v.head.OldestT) }

func (v *View) historyLog() history.Log {
	log := history.Log{Files: v.version.History}
	for _, sealed := range v.sealed {
		log.Tails = append(log.Tails, &sealed.tail)
	}
	log.Tails = append(log.Tails, &v.head.tail)
	return log
}

// History yields the transactions that are kept, from the first that has at least
// the given number and the given instant.
func (v *View) History(from TxID, since Instant) iter.Seq2[Transaction, error] {
	return func(yield func(Transaction, error) bool) {
		if err := v.Err(); err != nil {
			yield(Transaction{}, err)
			return
		}
		first := max(from, v.OldestTx())
		for r, err := range v.historyLog().From(uint64(first), int64(since)) {
			if !yield(transactionOf(r), v.health.fail(err)) {
				return
			}
		}
	}
}

// HistoryWithin returns a bound for Batch.TrimHistory that leaves about so many
// bytes. Unlike other answers, it depends on the Config and on past flushes.
func (v *View) HistoryWithin(bytes int64) (TxID, error) {
	first, err := v.historyLog().Fit(bytes)
	return max(TxID(first), v.OldestTx()), v.health.fail(err)
}

package fsm

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// fieldCodec encodes the fields of a command that follow its key.
type fieldCodec struct {
	// append takes a copy: a pointer would move every caller's command to the heap.
	append func([]byte, Command) []byte
	decode func(*codec.Decoder, *Command)
}

var (
	plainFields  = &fieldCodec{appendPlainFields, decodePlainFields}
	entryFields  = &fieldCodec{appendEntryFields, decodeEntryFields}
	optionFields = &fieldCodec{appendOptionFields, decodeOptionFields}
	ruleFields   = &fieldCodec{appendRuleFields, decodeRuleFields}
	execFields   = &fieldCodec{appendExecFields, decodeExecFields}
)

// appendPlainFields writes the bounds, numbers and flags that most ops make do with.
func appendPlainFields(buf []byte, c Command) []byte {
	buf = codec.AppendUints(buf, uint64(c.From.Kind), c.From.Bits, uint64(c.To.Kind), c.To.Bits, c.N, c.Limit+1)
	buf = appendDuration(buf, c.TTL)
	buf = codec.AppendBool(buf, c.Reverse)
	buf = codec.AppendBool(buf, c.After != nil)
	buf = codec.AppendBytes(buf, c.After)
	return codec.AppendBool(buf, c.Exact)
}

func decodePlainFields(d *codec.Decoder, c *Command) {
	c.From = Stamp{StampKind(d.Uint()), d.Uint()}
	c.To = Stamp{StampKind(d.Uint()), d.Uint()}
	c.N = d.Uint()
	c.Limit = d.Uint() - 1
	c.TTL = decodeDuration(d)
	c.Reverse = d.Bool()
	hasAfter := d.Bool()
	after := d.Bytes()
	if hasAfter {
		c.After = after
	}
	c.Exact = d.Bool()
}

func appendEntryFields(buf []byte, c Command) []byte {
	buf = appendDuration(buf, c.TTL)
	buf = codec.AppendUints(buf, uint64(len(c.Entries)))
	var previous uint64
	for i := range c.Entries {
		e := &c.Entries[i]
		buf = append(buf, byte(e.Stamp.Kind))
		buf = binary.AppendVarint(buf, int64(e.Stamp.Bits-previous))
		buf = codec.AppendBytes(buf, e.Value)
		previous = e.Stamp.Bits
	}
	return buf
}

func decodeEntryFields(d *codec.Decoder, c *Command) {
	c.TTL = decodeDuration(d)
	var bits uint64
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		kind := StampKind(d.Byte())
		bits += uint64(d.Int())
		c.Entries = append(c.Entries, Entry{Stamp{kind, bits}, d.Bytes()})
	}
}

func appendOptionFields(buf []byte, c Command) []byte {
	buf = append(buf, byte(c.Given), byte(c.Options.Unit))
	buf = codec.AppendBool(buf, c.Options.Signed)
	buf = codec.AppendBool(buf, c.Options.Duplicates)
	return appendRetention(buf, c.Options.Retention)
}

func decodeOptionFields(d *codec.Decoder, c *Command) {
	c.Given = OptionSet(d.Byte())
	c.Options.Unit = storage.Unit(d.Byte())
	c.Options.Signed = d.Bool()
	c.Options.Duplicates = d.Bool()
	c.Options.Retention = decodeRetention(d)
}

func appendRuleFields(buf []byte, c Command) []byte { return appendRetention(buf, c.Options.Retention) }

func decodeRuleFields(d *codec.Decoder, c *Command) { c.Options.Retention = decodeRetention(d) }

func appendRetention(buf []byte, r storage.Retention) []byte {
	buf = appendDuration(buf, r.TTL)
	buf = appendDuration(buf, r.Retain)
	buf = appendDuration(buf, r.MaxAhead)
	return codec.AppendUints(buf, r.MaxLen)
}

func decodeRetention(d *codec.Decoder) (r storage.Retention) {
	r.TTL = decodeDuration(d)
	r.Retain = decodeDuration(d)
	r.MaxAhead = decodeDuration(d)
	r.MaxLen = d.Uint()
	return r
}

func appendExecFields(buf []byte, c Command) []byte {
	buf = codec.AppendUints(buf, uint64(len(c.Watches)))
	for _, w := range c.Watches {
		buf = codec.AppendBytes(buf, w.Key)
		buf = codec.AppendUints(buf, uint64(w.Version), uint64(w.Since))
	}
	buf = codec.AppendUints(buf, uint64(len(c.Queued)))
	for _, queued := range c.Queued {
		buf = codec.AppendBytes(buf, queued)
	}
	return buf
}

func decodeExecFields(d *codec.Decoder, c *Command) {
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		c.Watches = append(c.Watches, Watch{string(d.Bytes()), storage.TxID(d.Uint()), storage.TxID(d.Uint())})
	}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		c.Queued = append(c.Queued, d.Bytes())
	}
}

// appendDuration writes whole milliseconds, and -1 for storage.NoExpiry.
func appendDuration(buf []byte, d time.Duration) []byte {
	if d == storage.NoExpiry {
		return binary.AppendVarint(buf, -1)
	}
	return binary.AppendVarint(buf, d.Milliseconds())
}

func decodeDuration(d *codec.Decoder) time.Duration {
	millis := d.Int()
	if millis < 0 {
		return storage.NoExpiry
	}
	if millis > math.MaxInt64/int64(time.Millisecond) {
		d.Fail("duration out of range")
		return 0
	}
	return time.Duration(millis) * time.Millisecond
}

package fsm

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// underOnce is set beside the op in a command's first byte.
const underOnce = 1 << 7

// Append appends the command's encoding. It keeps no reference to its slices.
func (c *Command) Append(buf []byte) []byte {
	size := len(c.Key) + 48
	for i := range c.Entries {
		size += len(c.Entries[i].Value) + 6
	}
	buf = slices.Grow(buf, size)
	if c.Once == (Once{}) {
		buf = append(buf, byte(c.Op))
	} else {
		buf = codec.AppendUints(append(buf, byte(c.Op)|underOnce), c.Once.Writer, c.Once.Seq, c.Once.Owner)
	}
	buf = codec.AppendBytes(buf, c.Key)
	switch c.Op {
	case OpInsert, OpAdd:
		buf = codec.AppendUints(appendDuration(buf, c.TTL), uint64(len(c.Entries)))
		var previous uint64
		for i := range c.Entries {
			e := &c.Entries[i]
			buf = binary.AppendVarint(append(buf, byte(e.Stamp.Kind)), int64(e.Stamp.Bits-previous))
			buf = codec.AppendBytes(buf, e.Value)
			previous = e.Stamp.Bits
		}
	case OpCreate, OpAlter:
		o := &c.Options
		buf = codec.AppendBool(codec.AppendBool(append(buf, byte(c.Given), byte(o.Unit)), o.Signed), o.Duplicates)
		buf = codec.AppendUints(appendDuration(appendDuration(appendDuration(buf, o.TTL), o.Retain), o.MaxAhead), o.MaxLen)
	case OpExec:
		buf = codec.AppendUints(buf, uint64(len(c.Watches)))
		for _, w := range c.Watches {
			buf = codec.AppendUints(codec.AppendBytes(buf, w.Key), uint64(w.Version), uint64(w.Since))
		}
		buf = codec.AppendUints(buf, uint64(len(c.Queued)))
		for _, queued := range c.Queued {
			buf = codec.AppendBytes(buf, queued)
		}
	default:
		buf = codec.AppendUints(buf, uint64(c.From.Kind), c.From.Bits, uint64(c.To.Kind), c.To.Bits, c.N, c.Limit+1)
		buf = codec.AppendBool(codec.AppendBool(appendDuration(buf, c.TTL), c.Reverse), c.After != nil)
		buf = codec.AppendBool(codec.AppendBytes(buf, c.After), c.Exact)
	}
	return buf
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

// decode undoes Append. It reuses c.Entries, and aliases data.
func (c *Command) decode(data []byte) error {
	d := codec.NewDecoder(data)
	first := d.Byte()
	*c = Command{Op: Op(first &^ underOnce), Entries: c.Entries[:0]}
	if d.Err() == nil && !c.Op.known() {
		return fmt.Errorf("command %d: %w", c.Op, codec.ErrVersion)
	}
	if first&underOnce != 0 {
		c.Once = Once{d.Uint(), d.Uint(), d.Uint()}
	}
	c.Key = string(d.Bytes())
	switch c.Op {
	case OpInsert, OpAdd:
		c.TTL = decodeDuration(d)
		var bits uint64
		for n := d.Count(); n > 0 && d.Err() == nil; n-- {
			kind := StampKind(d.Byte())
			bits += uint64(d.Int())
			c.Entries = append(c.Entries, Entry{Stamp{kind, bits}, d.Bytes()})
		}
	case OpCreate, OpAlter:
		c.Given = OptionSet(d.Byte())
		c.Options = storage.Options{Unit: storage.Unit(d.Byte()), Signed: d.Bool(), Duplicates: d.Bool()}
		c.Options.Retention = storage.Retention{TTL: decodeDuration(d), Retain: decodeDuration(d), MaxAhead: decodeDuration(d), MaxLen: d.Uint()}
	case OpExec:
		for n := d.Count(); n > 0 && d.Err() == nil; n-- {
			c.Watches = append(c.Watches, Watch{string(d.Bytes()), storage.TxID(d.Uint()), storage.TxID(d.Uint())})
		}
		for n := d.Count(); n > 0 && d.Err() == nil; n-- {
			c.Queued = append(c.Queued, d.Bytes())
		}
	default:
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
	return d.Finish()
}

// CheckCommands returns an error for encoded commands that would stop a replica.
func CheckCommands(commands [][]byte) error {
	var c Command
	for _, encoded := range commands {
		if err := c.decode(encoded); err != nil {
			return err
		}
	}
	return nil
}

var scratches = sync.Pool{New: func() any { return new([2][]byte) }}

// EncodeEntry returns the Raft entry for encoded commands that the leader stamped.
func EncodeEntry(stamp storage.Instant, commands [][]byte) []byte {
	scratch := scratches.Get().(*[2][]byte)
	defer scratches.Put(scratch)
	raw := scratch[0][:0]
	for _, c := range commands {
		raw = codec.AppendBytes(raw, c)
	}
	entry := codec.AppendCompressed(codec.AppendUints(scratch[1][:0], codec.Version, uint64(stamp)), raw, codec.S2)
	*scratch = [2][]byte{raw, entry}
	return slices.Clone(entry)
}

// decodeEntry returns an entry's stamp, and its commands behind their lengths.
// They overwrite scratch if they fit.
func decodeEntry(entry, scratch []byte) (storage.Instant, []byte, error) {
	d := codec.NewDecoder(entry)
	if err := codec.CheckVersion(d.Uint()); err != nil {
		return 0, nil, err
	}
	stamp := storage.Instant(d.Uint())
	commands := d.Decompress(scratch)
	return stamp, commands, d.Finish()
}

package fsm

import (
	"fmt"
	"slices"
	"sync"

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
		buf = append(buf, byte(c.Op)|underOnce)
		buf = codec.AppendUints(buf, c.Once.Writer, c.Once.Seq, c.Once.Owner)
	}
	buf = codec.AppendBytes(buf, c.Key)
	if !c.Op.known() {
		return buf // for decode to refuse by name
	}
	return ops[c.Op].codec.append(buf, *c)
}

// commandDecoder undoes Command.Append, reusing its memory.
type commandDecoder struct {
	fields  codec.Decoder
	command Command
}

// decode returns a command that aliases data, and is good until the next call.
func (r *commandDecoder) decode(data []byte) (*Command, error) {
	r.fields = *codec.NewDecoder(data)
	d := &r.fields
	c := &r.command
	first := d.Byte()
	*c = Command{Op: Op(first &^ underOnce), Entries: c.Entries[:0]}
	if d.Err() == nil && !c.Op.known() {
		return nil, fmt.Errorf("command %d: %w", c.Op, codec.ErrVersion)
	}
	if first&underOnce != 0 {
		c.Once = Once{d.Uint(), d.Uint(), d.Uint()}
	}
	c.Key = string(d.Bytes())
	if d.Err() == nil {
		ops[c.Op].codec.decode(d, c)
	}
	if c.Op == OpRaiseVersion && c.N > uint64(LatestVersion()) {
		return nil, fmt.Errorf("cluster version %d: %w", c.N, codec.ErrVersion)
	}
	return c, d.Finish()
}

// entryFormat is the layout of a Raft entry, which starts with its version alone.
var entryFormat = codec.Format{Version: 1}

var scratches = sync.Pool{New: func() any { return new([2][]byte) }}

// EncodeEntry returns the Raft entry for encoded commands that the leader stamped.
func EncodeEntry(stamp storage.Instant, commands [][]byte) []byte {
	scratch := scratches.Get().(*[2][]byte)
	defer scratches.Put(scratch)
	raw := scratch[0][:0]
	for _, c := range commands {
		raw = codec.AppendBytes(raw, c)
	}
	entry := codec.AppendUints(scratch[1][:0], uint64(entryFormat.Version), uint64(stamp))
	entry = codec.AppendCompressed(entry, raw, codec.S2)
	*scratch = [2][]byte{raw, entry}
	return slices.Clone(entry)
}

// decodeEntry returns an entry's stamp, and its commands behind their lengths.
// They overwrite scratch if they fit.
func decodeEntry(entry, scratch []byte) (storage.Instant, []byte, error) {
	d := codec.NewDecoder(entry)
	if err := entryFormat.CheckVersion(d.Uint()); err != nil {
		return 0, nil, err
	}
	stamp := storage.Instant(d.Uint())
	commands := d.Decompress(scratch)
	return stamp, commands, d.Finish()
}

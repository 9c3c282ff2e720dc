package history

import (
	"cmp"

	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/press"
)

// KeysOf appends the keys that a record changes.
type KeysOf func(keys []string, r Record) ([]string, error)

// Repacker writes a file anew, in the latest version. A flush writes what is quick: the
// cheap codec, and blocks and sections as small as the flush. This makes them full.
type Repacker struct {
	Effort       press.Effort
	BlockBytes   int
	WindowMillis int64
	KeysOf       KeysOf
	// Interrupted is asked before each block, and ends the work with its error.
	Interrupted func() error
}

// Repack copies a file's records to out. The caller finishes the result.
func (p Repacker) Repack(f *File, out *blockfile.Writer) (*Appender, error) {
	x, err := f.index()
	if err != nil {
		return nil, err
	}
	a := Create(out, f.Span, p.WindowMillis)
	a.effort = p.Effort
	var joined Block
	for i := range x.blocks {
		if err := cmp.Or(p.Interrupted(), out.Err(), p.join(&joined, locatedBlock{&x.blocks[i], f})); err != nil {
			return nil, err
		}
		if len(joined.records) >= p.BlockBytes || i == len(x.blocks)-1 {
			joined.compressed = p.Effort.Append(joined.compressed[:0], joined.records)
			a.Add(joined)
			joined = Block{compressed: joined.compressed, records: joined.records[:0], keys: joined.keys[:0]}
		}
	}
	if a.Span != f.Span {
		return nil, f.reader.Corrupt(0, "file does not hold the transactions that the manifest says")
	}
	return a, nil
}

func (p Repacker) join(joined *Block, b locatedBlock) error {
	records, err := b.load()
	if err != nil {
		return err
	}
	joined.extend(b.Span)
	joined.records = append(joined.records, records...)
	var keysErr error
	_, err = visitRecords(b.Span, records, func(r Record) bool {
		joined.keys, keysErr = p.KeysOf(joined.keys, r)
		return keysErr == nil
	})
	return cmp.Or(err, keysErr)
}

package directory

import (
	"cmp"

	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/table"
)

// nameFilterBits lets one new key in a thousand read a block of a file.
const nameFilterBits = 16

// Writer writes one file. It takes ids, then names, then tombstones, each in order.
// An empty value is a deletion. Errors wait in the blockfile.Writer.
type Writer struct {
	manifest.DirectoryCounts
	out   *blockfile.Writer
	table *table.Writer
	names bloom.Filter
	key   []byte
}

// NewWriter starts a file with room for about so many names.
func NewWriter(out *blockfile.Writer, effort press.Effort, names int64) *Writer {
	out.Header(Format)
	return &Writer{out: out, table: table.NewWriter(out, effort.Append), names: bloom.New(int(names) * nameFilterBits / 8)}
}

// AddID sets the entry of an id.
func (w *Writer) AddID(id rows.LogID, value []byte) {
	w.key = appendID(w.key[:0], id)
	w.add(w.key, value)
}

// AddName sets the record of a key.
func (w *Writer) AddName(key, record []byte) {
	w.key = appendName(w.key[:0], key)
	w.add(w.key, record)
}

// AddTombstone sets a tombstone.
func (w *Writer) AddTombstone(t rows.Tombstone) {
	w.add(appendTombstoneKey(nil, t.Key()), appendTombstone(nil, t))
}

// DeleteTombstone deletes the tombstone that starts at a key.
func (w *Writer) DeleteTombstone(k rows.Key) { w.add(appendTombstoneKey(nil, k), nil) }

func (w *Writer) add(key, value []byte) {
	w.table.Add(key, value)
	w.Entries++
	if len(value) == 0 {
		w.Deletions++
	}
	if isOfKind(key, nameEntry) {
		w.names.Add(bloom.HashKey(key))
		w.Names++
	}
}

// Merge adds the entries of some files. If they are the oldest, no deletion has
// anything left to hide. interrupted is asked often, and ends the work with its error.
func (w *Writer) Merge(files Directory, oldest bool, interrupted func() error) error {
	entries, err := files.from(nil)
	if err != nil {
		return err
	}
	for entries.Next() {
		if err := cmp.Or(interrupted(), w.out.Err()); err != nil {
			return err
		}
		if !oldest || len(entries.Value()) > 0 {
			w.add(entries.Key(), entries.Value())
		}
	}
	return entries.Err()
}

// Finish completes and syncs the file.
func (w *Writer) Finish() error {
	index := w.table.Finish().Append(nil)
	w.out.Index(w.names.Write(w.out, index))
	return w.out.Sync()
}

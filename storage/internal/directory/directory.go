// Package directory keeps what is known of logs apart from their rows, in sorted tables
// on disk. A later file overrides an earlier one, and an empty value is a deletion.
// docs/formats.md gives the byte layout.
//
// It has three kinds of entry. A name leads from a log's key to its record, which any
// write changes. An id leads to the little that compaction needs, which changes
// seldom. A tombstone is an entry of its own, so that adding one rewrites no other.
package directory

import (
	"encoding/binary"
	"slices"
	"sync"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/cache"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/table"
)

// Format is the format of a directory file.
var Format = codec.Format{Magic: "TLLG", Version: 2}

// The first byte of a key in a table.
const (
	idEntry        = 'i'
	nameEntry      = 'n'
	tombstoneEntry = 't'
)

func appendID(buf []byte, id rows.LogID) []byte {
	return binary.BigEndian.AppendUint64(append(buf, idEntry), uint64(id))
}

func appendName[T string | []byte](buf []byte, key T) []byte {
	return append(append(buf, nameEntry), key...)
}

// File reads one file, lazily. Its index and its filter stay in memory once they are
// read, so that a key which no log has costs no I/O.
type File struct {
	reader blockfile.Reader
	open   func() (contents, error)
}

type contents struct {
	table *table.Reader
	names *bloom.Stored
}

// Open returns a reader of a file of the latest version. It does no I/O yet.
func Open(r blockfile.Reader, blocks *cache.Cache) *File {
	return &File{reader: r, open: sync.OnceValues(func() (c contents, err error) {
		kept := cache.Unbounded()
		err = r.Index(func(d *codec.Decoder) {
			c.table = table.NewReader(r, blockfile.DecodeExtent(d), table.Caches{Index: kept, Blocks: blocks})
			c.names = bloom.Open(r, kept, d)
		})
		return c, err
	})}
}

// decode passes on a value, unless it is a deletion, and reports whether it was none.
func (f *File) decode(value []byte, decode func(codec.Decoder) error) (bool, error) {
	if len(value) == 0 {
		return false, nil
	}
	err := f.reader.Locate(0, decode(*codec.NewDecoder(value)))
	return err == nil, err
}

// Verify reads every block, and returns the number of names and tombstones.
func (f *File) Verify() (names, tombstones int, err error) {
	c, err := f.open()
	if err != nil {
		return 0, 0, err
	}
	entries := c.table.From(nil)
	for entries.Next() {
		switch {
		case isOfKind(entries.Key(), nameEntry):
			names++
		case isOfKind(entries.Key(), tombstoneEntry):
			tombstones++
		}
	}
	if err = entries.Err(); err == nil {
		_, err = c.names.ReadAll()
	}
	return names, tombstones, err
}

func isOfKind(key []byte, kind byte) bool { return len(key) > 0 && key[0] == kind }

// Directory is some files, the oldest first.
type Directory []*File

// Record passes the record of a key to decode, and reports whether there is one.
func (files Directory) Record(key string, decode func(codec.Decoder) error) (bool, error) {
	name := appendName(make([]byte, 0, 64), key)
	hash := bloom.HashKey(name)
	for _, f := range slices.Backward(files) {
		c, err := f.open()
		found := false
		if err == nil {
			found, err = c.names.MayHold(hash)
		}
		var value []byte
		if found {
			value, found, err = c.table.Get(name)
		}
		if err != nil {
			return false, err
		}
		if found {
			return f.decode(value, decode)
		}
	}
	return false, nil
}

// from merges the files' entries from a key on, deletions included.
func (files Directory) from(key []byte) (table.Cursor, error) {
	var cursors []table.Cursor
	for _, f := range slices.Backward(files) {
		c, err := f.open()
		if err != nil {
			return nil, err
		}
		cursors = append(cursors, c.table.From(key))
	}
	return table.Merge(cursors), nil
}

// Names returns a cursor over the logs' keys from the given one on. The value of a
// dropped one is empty.
func (files Directory) Names(from string) (table.Cursor, error) {
	entries, err := files.from(appendName(nil, from))
	return kindCursor{entries, nameEntry}, err
}

// kindCursor ends at the first entry of another kind, and leaves the kind out of a key.
type kindCursor struct {
	table.Cursor
	kind byte
}

func (c kindCursor) Next() bool  { return c.Cursor.Next() && isOfKind(c.Cursor.Key(), c.kind) }
func (c kindCursor) Key() []byte { return c.Cursor.Key()[1:] }

// IDs looks up ids that mostly rise, and fills no cache. It is for one goroutine.
type IDs struct {
	files   Directory
	finders []*table.Finder
	key     []byte
}

// IDs returns a new IDs.
func (files Directory) IDs() *IDs {
	return &IDs{files: files, finders: make([]*table.Finder, len(files))}
}

// Get passes the entry of an id to decode, and reports whether there is one.
func (ids *IDs) Get(id rows.LogID, decode func(codec.Decoder) error) (bool, error) {
	ids.key = appendID(ids.key[:0], id)
	for i, f := range slices.Backward(ids.files) {
		if ids.finders[i] == nil {
			c, err := f.open()
			if err != nil {
				return false, err
			}
			ids.finders[i] = c.table.Finder()
		}
		value, found, err := ids.finders[i].Get(ids.key)
		if err != nil {
			return false, err
		}
		if found {
			return f.decode(value, decode)
		}
	}
	return false, nil
}

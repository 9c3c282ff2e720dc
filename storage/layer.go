package storage

import (
	"github.com/tidwall/btree"

	"github.com/tidelogdb/tidelog/storage/internal/hashtrie"
	"github.com/tidelogdb/tidelog/storage/internal/history"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/memtable"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// What a layer counts towards its size for a changed log, for a key that came or went,
// and for a changed tombstone.
const (
	logStateBytes  = 208
	nameBytes      = 48
	tombstoneBytes = 128
)

// logState is a log's record, and in a layer the rows that it got there. One that a
// view can see is never changed.
type logState struct {
	key string
	record
	rows memtable.Log

	edit hashtrie.Edit // during which the writer may change it in place
	// newRules says that the layer has set the rules.
	newRules bool
	// overrides says that an earlier layer or the directory has a record for the key.
	overrides bool
}

// Key implements hashtrie.Keyed.
func (l *logState) Key() string { return l.key }

// missing is what a key without a log reads as.
var missing = new(logState)

// layer is what the writer has done since the last seal. A copy of the struct is a
// stable view, since the writer starts a new edit after making one.
type layer struct {
	manifest.Position
	epoch uint64
	// start is where the layer before it ended.
	start manifest.Position

	logs  hashtrie.Map[*logState]
	table memtable.Table
	tail  history.Tail

	// names has the keys of the logs that were created (true) or dropped (false), if any.
	names     *btree.Map[string, bool]
	namesEdit hashtrie.Edit
	dropped   []rows.LogID // of earlier layers

	// tombstones are all of the store's, and not just this layer's.
	tombstones        rows.Tombstones
	tombstonesEdit    hashtrie.Edit
	changedTombstones []rows.Key // some may repeat

	stateBytes int64
}

func (l *layer) bytes() int64 {
	return l.table.Bytes() + l.tail.Bytes() + l.stateBytes + int64(len(l.changedTombstones))*tombstoneBytes
}

// changed reports whether the layer has anything to flush.
func (l *layer) changed() bool { return l.Position != l.start || l.bytes() > 0 }

func (l *layer) setName(edit hashtrie.Edit, key string, exists bool) {
	switch {
	case l.names == nil:
		l.names = btree.NewMap[string, bool](8)
	case l.namesEdit != edit:
		l.names = l.names.Copy()
	}
	l.namesEdit = edit
	l.names.Set(key, exists)
	l.stateBytes += nameBytes
}

func (l *layer) ownTombstones(edit hashtrie.Edit) rows.Tombstones {
	if l.tombstonesEdit != edit {
		l.tombstones = l.tombstones.Copy()
		l.tombstonesEdit = edit
	}
	return l.tombstones
}

func (l *layer) addTombstone(edit hashtrie.Edit, t rows.Tombstone) {
	l.changedTombstones = l.ownTombstones(edit).Add(t, l.changedTombstones)
}

func (l *layer) removeTombstone(edit hashtrie.Edit, t rows.Tombstone) {
	l.changedTombstones = l.ownTombstones(edit).Remove(t, l.changedTombstones)
}

// nameCursor is a table.Cursor over a layer's names, with an empty value for a dropped one.
type nameCursor struct {
	iter    btree.MapIter[string, bool]
	from    string
	started bool
	key     []byte
}

func (c *nameCursor) Next() (found bool) {
	if c.started {
		found = c.iter.Next()
	} else {
		found = c.iter.Seek(c.from)
	}
	c.started = true
	c.key = append(c.key[:0], c.iter.Key()...)
	return found
}

func (c *nameCursor) Key() []byte { return c.key }
func (c *nameCursor) Err() error  { return nil }

var notDropped = []byte{1}

func (c *nameCursor) Value() []byte {
	if c.iter.Value() {
		return notDropped
	}
	return nil
}

package storage

import (
	"cmp"
	"slices"

	"github.com/tidelogdb/tidelog/storage/internal/compaction"
	"github.com/tidelogdb/tidelog/storage/internal/directory"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/table"
)

// layerChanges is what a layer has changed, in the order of the files.
type layerChanges struct {
	withRows []*logState
	// withRules has the logs whose entry by id changed.
	withRules  []idEntry
	records    table.Sorter
	tombstones []rows.Key
	all        rows.Tombstones
	// removes says that some of it may hide rows in earlier files.
	removes bool
}

// idEntry has no log if that was dropped.
type idEntry struct {
	id  rows.LogID
	log *logState
}

func compareIDs(a, b idEntry) int { return cmp.Compare(a.id, b.id) }

// touch reads from both ends of a state, and from its key.
func (l *logState) touch() byte {
	if l.key == "" || l.rows.Empty() {
		return 0
	}
	return l.key[0]
}

func changesOf(l *layer, base *fileset.Version) *layerChanges {
	c := &layerChanges{all: l.tombstones, removes: len(l.dropped) > 0}
	var record []byte
	logs := slices.Collect(l.logs.Values())
	withRows := make([]idEntry, 0, len(logs))
	for log := range prefetched(logs, (*logState).touch) {
		if !log.rows.Empty() {
			withRows = append(withRows, idEntry{log.id, log})
		}
		if log.exists() && log.newRules {
			c.withRules = append(c.withRules, idEntry{log.id, log})
			c.removes = c.removes || log.id <= l.start.LastLog
		}
		if log.exists() || log.overrides {
			record = log.append(record[:0])
			c.records.Add(log.key, record)
		}
	}
	for _, id := range l.dropped {
		c.withRules = append(c.withRules, idEntry{id: id})
	}
	for _, k := range l.changedTombstones {
		_, is := l.tombstones.Get(k)
		_, was := base.Tombstones.Get(k)
		if is || was {
			c.tombstones = append(c.tombstones, k)
		}
		c.removes = c.removes || is
	}
	slices.SortFunc(withRows, compareIDs)
	c.withRows = logs[:0]
	for _, entry := range withRows {
		c.withRows = append(c.withRows, entry.log)
	}
	slices.SortFunc(c.withRules, compareIDs)
	slices.SortFunc(c.tombstones, rows.Key.Compare)
	c.tombstones = slices.Compact(c.tombstones)
	return c
}

func (c *layerChanges) writeDirectory(compactor *compaction.Compactor, change *fileset.Change) ([]manifest.DirectoryFile, error) {
	if len(c.withRules)+c.records.Len()+len(c.tombstones) == 0 {
		return nil, nil
	}
	return compactor.WriteDirectory(change, press.Quick, int64(c.records.Len()), func(w *directory.Writer) error {
		var value []byte
		for _, entry := range c.withRules {
			value = value[:0]
			if entry.log != nil {
				value = entry.log.appendByID(value)
			}
			w.AddID(entry.id, value)
		}
		for key, record := range c.records.Sorted() {
			w.AddName(key, record)
		}
		for _, k := range c.tombstones {
			if t, found := c.all.Get(k); found {
				w.AddTombstone(t)
			} else {
				w.DeleteTombstone(k)
			}
		}
		return nil
	})
}

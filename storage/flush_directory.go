package storage

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/storage/internal/compaction"
	"github.com/tidelogdb/tidelog/storage/internal/directory"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/press"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// directoryChanges is what a layer changes in the directory, in the order of a file.
type directoryChanges struct {
	byID       []idEntry
	byKey      []*logState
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

func changesOf(l *layer, base *fileset.Version) *directoryChanges {
	c := &directoryChanges{all: l.tombstones, removes: len(l.dropped) > 0}
	for log := range l.logs.Values() {
		if log.exists() {
			c.byID = append(c.byID, idEntry{log.id, log})
			c.removes = c.removes || log.newRules && log.id <= l.start.LastLog
		}
		if log.exists() || log.overrides {
			c.byKey = append(c.byKey, log)
		}
	}
	for _, id := range l.dropped {
		c.byID = append(c.byID, idEntry{id: id})
	}
	for _, k := range l.changedTombstones {
		_, is := l.tombstones.Get(k)
		_, was := base.Tombstones.Get(k)
		if is || was {
			c.tombstones = append(c.tombstones, k)
		}
		c.removes = c.removes || is
	}
	slices.SortFunc(c.byID, func(a, b idEntry) int { return cmp.Compare(a.id, b.id) })
	slices.SortFunc(c.byKey, func(a, b *logState) int { return strings.Compare(a.key, b.key) })
	slices.SortFunc(c.tombstones, rows.Key.Compare)
	c.tombstones = slices.Compact(c.tombstones)
	return c
}

func (c *directoryChanges) write(compactor *compaction.Compactor, change *fileset.Change) ([]manifest.DirectoryFile, error) {
	if len(c.byID)+len(c.byKey)+len(c.tombstones) == 0 {
		return nil, nil
	}
	return compactor.WriteDirectory(change, press.Quick, int64(len(c.byKey)), func(w *directory.Writer) error {
		var value []byte
		for _, entry := range c.byID {
			if entry.log == nil {
				w.AddID(entry.id, nil)
			} else if entry.log.newRules {
				value = entry.log.appendByID(value[:0])
				w.AddID(entry.id, value)
			}
		}
		for _, log := range c.byKey {
			value = log.record.append(value[:0])
			w.AddName(log.key, value)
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

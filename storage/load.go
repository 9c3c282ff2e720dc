package storage

import (
	"slices"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/directory"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/hashtrie"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

// prepare returns the state of a store that has just the files of a version, for adopt.
func (w *writer) prepare(v *fileset.Version) (st state, err error) {
	st.version = v
	if !v.OldDirectory() {
		st.head = w.newLayer(v.Position, v.Tombstones)
		return st, nil
	}
	old, err := w.loadOldDirectory(v)
	if err != nil {
		return st, err
	}
	st.sealed = []*sealedLayer{{layer: old}}
	st.head = w.newLayer(old.Position, old.tombstones)
	return st, nil
}

// adopt makes the writer go on from a state.
func (w *writer) adopt(st state) {
	working := *st.head
	w.working = &working
}

// loadOldDirectory reads a directory of version 1, which cannot be searched on disk, into
// a layer that creates all its logs. That layer's flush replaces the old files.
func (w *writer) loadOldDirectory(v *fileset.Version) (*layer, error) {
	l := w.newLayer(v.Position, rows.Tombstones{})
	l.Logs = 0
	// A key's newest record counts, so a key that is known hides those in earlier files.
	for _, f := range slices.Backward(v.DirectoryFiles) {
		err := directory.ReadV1(v.Reader(f.File), func(key string, d *codec.Decoder) {
			r, tombstones := decodeRecordV1(d)
			k := hashtrie.NewKey(key)
			if l.logs.Get(k) != nil {
				return
			}
			l.logs.Set(w.edit, k, &logState{key: key, record: r, newRules: true})
			l.stateBytes += logStateBytes
			if r.exists() {
				l.setName(w.edit, key, true)
				l.Logs++
			}
			for _, t := range tombstones {
				l.addTombstone(w.edit, t)
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return l, nil
}

// decodeRecordV1 leaves the size unknown, and oldest at 0.
func decodeRecordV1(d *codec.Decoder) (r record, tombstones []rows.Tombstone) {
	if d.Len() == 0 {
		return r, nil
	}
	r = record{id: rows.LogID(d.Uint()), rules: rules{decodeOptions(d), d.Uint()}, version: TxID(d.Uint()), newest: d.Uint()}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		lo := d.Uint()
		t := rows.Tombstone{Log: r.id, Interval: rows.Times(lo, lo+d.Uint()), Seq: d.Uint()}
		if t.Empty() {
			d.Fail("tombstone ends before it starts")
		} else {
			tombstones = append(tombstones, t)
		}
	}
	return r, tombstones
}

package directory

import (
	"encoding/binary"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
)

const tombstoneKeyBytes = 3 * 8

func appendTombstoneKey(buf []byte, k rows.Key) []byte {
	buf = append(buf, tombstoneEntry)
	for _, n := range []uint64{uint64(k.Log), k.TS, k.N} {
		buf = binary.BigEndian.AppendUint64(buf, n)
	}
	return buf
}

func appendTombstone(buf []byte, t rows.Tombstone) []byte {
	return codec.AppendUints(buf, t.Hi.TS-t.Lo.TS, t.Hi.N+1, t.Seq)
}

func decodeTombstone(key, value []byte) (t rows.Tombstone, ok bool) {
	if len(key) != tombstoneKeyBytes {
		return t, false
	}
	t.Log = rows.LogID(binary.BigEndian.Uint64(key))
	t.Lo = rows.Place{TS: binary.BigEndian.Uint64(key[8:]), N: binary.BigEndian.Uint64(key[16:])}
	d := codec.NewDecoder(value)
	t.Hi = rows.Place{TS: t.Lo.TS + d.Uint(), N: d.Uint() - 1}
	t.Seq = d.Uint()
	return t, d.Finish() == nil && !t.Empty()
}

// Tombstones reads all tombstones. Compaction keeps them few.
func (files Directory) Tombstones() (all rows.Tombstones, err error) {
	merged, err := files.from([]byte{tombstoneEntry})
	if err != nil {
		return all, err
	}
	all = all.Copy()
	entries := kindCursor{merged, tombstoneEntry}
	for entries.Next() {
		if len(entries.Value()) == 0 {
			continue
		}
		t, ok := decodeTombstone(entries.Key(), entries.Value())
		if !ok {
			return all, files[len(files)-1].reader.Corrupt(0, "this file or an earlier one has a malformed tombstone")
		}
		all.Add(t, nil)
	}
	return all, entries.Err()
}

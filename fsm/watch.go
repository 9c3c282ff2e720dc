package fsm

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
)

// maxDrops is how many drops may pass between a WATCH of a missing key and its
// EXEC before the watch counts as broken.
const maxDrops = 4096

// drops remembers recent drops. A key that is created and dropped again is back at
// version 0, and only this shows that it changed. It is immutable, and is replaced before
// the drop is published.
type drops struct {
	recent    []drop // the oldest first
	forgotten storage.TxID
}

type drop struct {
	keyHash uint64
	t       storage.TxID
}

// with shares memory with d, and so is only for the latest.
func (d drops) with(key string, t storage.TxID) *drops {
	if len(d.recent) == maxDrops {
		d.forgotten = d.recent[0].t
		d.recent = d.recent[1:]
	}
	d.recent = append(d.recent, drop{xxhash.Sum64String(key), t})
	return &d
}

// since reports whether the key may have been dropped after transaction t.
func (d *drops) since(key string, t storage.TxID) bool {
	hash := xxhash.Sum64String(key)
	for i := len(d.recent) - 1; i >= 0 && d.recent[i].t > t; i-- {
		if d.recent[i].keyHash == hash {
			return true
		}
	}
	return d.forgotten > t
}

func (d *drops) append(buf []byte) []byte {
	buf = codec.AppendUints(buf, uint64(d.forgotten), uint64(len(d.recent)))
	for _, r := range d.recent {
		buf = codec.AppendUints(buf, r.keyHash, uint64(r.t))
	}
	return buf
}

func decodeDrops(d *codec.Decoder) *drops {
	list := &drops{forgotten: storage.TxID(d.Uint())}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		if n > maxDrops {
			d.Fail("too many drops")
		}
		list.recent = append(list.recent, drop{d.Uint(), storage.TxID(d.Uint())})
	}
	return list
}

// Watch returns a key's present state, for an OpExec to compare with.
func (m *Machine) Watch(key string) (Watch, error) {
	view, err := m.store.View()
	if err != nil {
		return Watch{}, err
	}
	defer view.Close()
	watch := Watch{key, view.Log(key).Version(), view.LastTx()}
	return watch, view.Err()
}

// anyBroken reports whether a watched key has changed by the time of a view.
func (m *Machine) anyBroken(view *storage.View, watches []Watch) bool {
	drops := m.drops.Load()
	return slices.ContainsFunc(watches, func(w Watch) bool {
		return view.Log(w.Key).Version() != w.Version || w.Version == 0 && drops.since(w.Key, w.Since)
	})
}

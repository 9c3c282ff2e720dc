package logstore

import (
	"fmt"

	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tidelogdb/tidelog/storage/codec"
)

const headerKey = "Owner"

// headerFormat's version stands for the whole file's. Version 1 has the owner alone.
var headerFormat = codec.Format{Magic: stableFormat.Magic, Version: 2}

// header says whose log a file is. One value holds the epoch too, so that no damage
// can make a log forget that it has a journal.
type header struct {
	owner string
	// epoch is the journal's, or 0 until there is one.
	epoch uint64
}

func writeHeader(file *raftboltdb.BoltStore, h header) error {
	body := append(codec.AppendUints(nil, h.epoch), h.owner...)
	return file.Set([]byte(headerKey), headerFormat.Wrap(body))
}

func readHeader(file *raftboltdb.BoltStore) (h header, err error) {
	value, err := file.Get([]byte(headerKey))
	var version uint32
	if err == nil {
		value, version, err = headerFormat.Unwrap(value)
	}
	if err != nil {
		return h, fmt.Errorf("value of %s: %w", headerKey, err)
	}
	d := codec.NewDecoder(value)
	if version > 1 {
		h.epoch = d.Uint()
	}
	h.owner = string(d.Take(uint64(d.Len())))
	return h, d.Err()
}

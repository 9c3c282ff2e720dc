package logstore

import (
	"encoding/binary"
	"fmt"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tidelogdb/tidelog/storage/codec"
)

func sizeOf(entry *raft.Log) int64 { return int64(len(entry.Data)) + entryOverheadBytes }

// total is a running total over entries.
type total struct {
	bytes     int64
	checksums uint32
}

// with adds a sealed entry.
func (t total) with(entry *raft.Log) total {
	return total{t.bytes + sizeOf(entry), t.checksums + binary.LittleEndian.Uint32(entry.Extensions)}
}

func checksum(entry *raft.Log) uint32 {
	var head [17]byte
	binary.LittleEndian.PutUint64(head[0:], entry.Index)
	binary.LittleEndian.PutUint64(head[8:], entry.Term)
	head[16] = byte(entry.Type)
	return codec.Checksum(codec.Checksum(0, head[:]), entry.Data)
}

// seal gives an entry its checksum, unless it came with the leader's.
func seal(entry *raft.Log) {
	if len(entry.Extensions) == 0 {
		entry.Extensions = binary.LittleEndian.AppendUint32(nil, checksum(entry))
	}
}

// Verify checks an entry against the checksum that it got from its first store.
func Verify(entry *raft.Log) error {
	if len(entry.Extensions) != 4 || binary.LittleEndian.Uint32(entry.Extensions) != checksum(entry) {
		return fmt.Errorf("entry %d does not match its checksum: %w", entry.Index, codec.ErrCorrupt)
	}
	return nil
}

func readEntry(file *raftboltdb.BoltStore, index uint64, out *raft.Log) error {
	*out = raft.Log{} // decoding would reuse its slices, which may be the cache's
	if err := file.GetLog(index, out); err != nil {
		// Not wrapped: Raft would take ErrLogNotFound for a truncation.
		return fmt.Errorf("entry %d: %s", index, err.Error())
	}
	if out.Index != index {
		return fmt.Errorf("entry %d calls itself %d", index, out.Index)
	}
	return Verify(out)
}

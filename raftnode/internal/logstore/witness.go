package logstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// WitnessSuffix makes the name of a log's witness from that of the log.
const WitnessSuffix = ".sum"

var witnessFormat = codec.Format{Magic: "TLRW", Version: 1}

// witness is a small file that says which entries the newest transaction left.
//
// bbolt keeps old copies of its pages, and has no checksum on the numbers by which
// pages refer to each other. A damaged number can lead to such a copy: a sound log,
// but an earlier one. raft-boltdb lets nothing else into the transaction of an append,
// so the evidence is kept outside. It is never synced, and a witness that is missing,
// torn or of another transaction says nothing, so failing to write it is no error.
type witness struct {
	file        vfs.File // nil if it could not be made
	transaction uint64
}

// renewWitness begins a new witness for a log that has just been opened for writing.
func (s *Store) renewWitness() {
	s.witness.close()
	s.witness = witness{}
	fsys := s.config.FS
	path := s.config.Path
	transaction, err := newestTransaction(path)
	if err != nil || removeIfExists(fsys, path+WitnessSuffix) != nil {
		return
	}
	if file, err := fsys.Create(path + WitnessSuffix); err == nil {
		s.witness = witness{file, transaction}
		s.updateWitness()
	}
}

func (w witness) close() {
	if w.file != nil {
		_ = w.file.Close()
	}
}

// updateWitness brings the witness up to date. s.writeMu is held, and the last write succeeded.
func (s *Store) updateWitness() {
	if s.witness.file == nil {
		return
	}
	s.mu.Lock()
	sum := s.totalThrough(s.durable.Load()).checksums - s.totals[0].checksums
	s.mu.Unlock()
	record := witnessFormat.AppendHeader(nil)
	record = binary.LittleEndian.AppendUint64(record, s.witness.transaction)
	record = binary.LittleEndian.AppendUint32(record, sum)
	record = codec.Seal(record, 0)
	_, _ = s.witness.file.WriteAt(record, 0)
}

// readWitness returns transaction 0, which no log is at, for a witness that says nothing.
func readWitness(path string) (transaction uint64, sum uint32, err error) {
	record, err := vfs.ReadFile(vfs.OS(), path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return 0, 0, err
	}
	if body, _, err := witnessFormat.Unwrap(record); err == nil && len(body) == 12 {
		transaction = binary.LittleEndian.Uint64(body)
		sum = binary.LittleEndian.Uint32(body[8:])
	}
	return transaction, sum, nil
}

// checkWitness compares what a scan of the log at path found with its witness.
func (c *contents) checkWitness(path string) error {
	witnessed, sum, witnessErr := readWitness(path + WitnessSuffix)
	transaction, err := newestTransaction(path)
	if err = errors.Join(witnessErr, err); err != nil {
		return err
	}
	if count := len(c.totals) - 1; witnessed == transaction && sum != c.totals[count].checksums {
		return fmt.Errorf("%s: its %d entries from index %d are not those last written: %w", path, count, c.first, codec.ErrCorrupt)
	}
	return nil
}

// replace durably puts the finished copy of a log in its place. The witness goes
// first, since the copy counts its transactions from the start.
func replace(fsys vfs.FS, path string) error {
	dir := filepath.Dir(path)
	if err := errors.Join(removeIfExists(fsys, path+WitnessSuffix), fsys.SyncDir(dir)); err != nil {
		return err
	}
	if err := fsys.Rename(path+tempSuffix, path); err != nil {
		return err
	}
	return fsys.SyncDir(dir)
}

// InspectWitness describes a witness for people.
func InspectWitness(path string) (string, error) {
	transaction, _, err := readWitness(path)
	if transaction == 0 {
		return "checksum of the Raft log, blank until the node starts", err
	}
	return fmt.Sprintf("checksum of the Raft log after its write number %d", transaction), nil
}

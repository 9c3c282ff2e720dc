package logstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// WitnessSuffix makes the name of a log's witness from that of the log.
const WitnessSuffix = ".sum"

var witnessFormat = codec.Format{Magic: "TLRW", Version: 2}

// testimony is what a witness says: how the log was, where damage could make it look like
// a sound log, but an earlier one. With a zero transaction or epoch, that part says nothing.
type testimony struct {
	// sum is that of the entries which a transaction left in the file. bbolt keeps old copies
	// of its pages, and has no checksum on the numbers by which pages refer to each other.
	transaction uint64
	sum         uint32
	// journaled is an index that the journal had synced in an epoch. Damage that takes all
	// its newest records leaves no sign in the journal itself.
	epoch, journaled uint64
}

// witness is the small file that holds the testimony, since raft-boltdb lets nothing else
// into the transaction of an append. It is written after the fact and never synced. One
// that is missing, torn or out of date proves less, so failing to write it is no error.
type witness struct {
	mu   sync.Mutex
	file vfs.File // nil if it could not be made
	said testimony
}

// renew begins a new witness for a log that has just been opened for writing.
func (w *witness) renew(fsys vfs.FS, logPath string, sum uint32) {
	w.close()
	transaction, err := newestTransaction(logPath)
	if err != nil || removeIfExists(fsys, logPath+WitnessSuffix) != nil {
		return
	}
	file, err := fsys.Create(logPath + WitnessSuffix)
	if err != nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.file = file
	w.said = testimony{transaction: transaction, sum: sum}
	w.write()
}

func (w *witness) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.file != nil {
		_ = w.file.Close()
	}
	w.file = nil
}

func (w *witness) noteTransaction(sum uint32) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.said.transaction++
	w.said.sum = sum
	w.write()
}

func (w *witness) noteJournaled(epoch, index uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.said.epoch = epoch
	w.said.journaled = index
	w.write()
}

func (w *witness) write() {
	if w.file == nil {
		return
	}
	record := witnessFormat.AppendHeader(nil)
	record = binary.LittleEndian.AppendUint64(record, w.said.transaction)
	record = binary.LittleEndian.AppendUint32(record, w.said.sum)
	record = binary.LittleEndian.AppendUint64(record, w.said.epoch)
	record = binary.LittleEndian.AppendUint64(record, w.said.journaled)
	_, _ = w.file.WriteAt(codec.Seal(record, 0), 0)
}

func readWitness(path string) (testimony, error) {
	record, err := vfs.ReadFile(vfs.OS(), path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return testimony{}, err
	}
	body, version, _ := witnessFormat.Unwrap(record) // a torn one has no body
	d := codec.NewDecoder(body)
	said := testimony{transaction: d.Fixed64(), sum: d.Fixed32()}
	if version > 1 {
		said.epoch = d.Fixed64()
		said.journaled = d.Fixed64()
	}
	if whole := d.Finish() == nil; !whole {
		return testimony{}, nil
	}
	return said, nil
}

// checkFile takes what a scan found in the log's file alone.
func (t testimony) checkFile(path string, c *contents) error {
	transaction, err := newestTransaction(path)
	if err != nil {
		return err
	}
	if count := len(c.totals) - 1; t.transaction == transaction && t.sum != c.totals[count].checksums {
		return fmt.Errorf("%s: its %d entries from index %d are not those last written: %w", path, count, c.first, codec.ErrCorrupt)
	}
	return nil
}

// checkJournal relies on the log's end never moving back within an epoch.
func (t testimony) checkJournal(path string, c *contents) error {
	if last := c.last(); t.epoch == c.epoch && last < t.journaled {
		return fmt.Errorf("%s: it ends at entry %d, and once had %d: %w", path, last, t.journaled, codec.ErrCorrupt)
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
	said, err := readWitness(path)
	if said.transaction == 0 {
		return "checksum of the Raft log, blank until the node starts", err
	}
	return fmt.Sprintf("checksum of the Raft log after its write number %d", said.transaction), nil
}

// Package journal makes a batch of Raft entries durable with one write and one sync.
//
// The file is filled with zeros beforehand, so a sync has no metadata to write. It is a
// ring: its owner copies the entries to a lasting store, the base, and their room is then
// used again. Raising the epoch, which the base keeps, voids all records at once.
package journal

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/tidelogdb/tidelog/storage/vfs"
)

// MinBytes is the size of the smallest journal.
const MinBytes = 8 * blockBytes

const tempSuffix = ".tmp"

// ErrNoRoom says that a batch must wait for a drain, and that nothing was written.
var ErrNoRoom = errors.New("the journal is full")

// Journal is an open file. It is for one goroutine at a time.
type Journal struct {
	file vfs.File
	sync func() error
	head head
	tail tail
	buf  []byte
}

// Prepare writes an empty journal of about so many bytes beside a path, for Install.
func Prepare(fsys vfs.FS, path, owner string, bytes int) error {
	if err := Discard(fsys, path); err != nil {
		return err
	}
	var secret [8]byte
	_, _ = rand.Read(secret[:]) // never fails
	h := head{owner: owner, fileBytes: wholeBlocks(max(bytes, MinBytes)), secret: binary.LittleEndian.Uint64(secret[:])}
	file, err := fsys.Create(path + tempSuffix)
	if err != nil {
		return err
	}
	if err := errors.Join(fill(file, h), file.Close()); err != nil {
		return errors.Join(err, Discard(fsys, path))
	}
	return nil
}

// fill writes real zeros. Space that is only reserved would still change the file's
// metadata at its first use.
func fill(file vfs.File, h head) error {
	if _, err := file.WriteAt(h.encode(), 0); err != nil {
		return err
	}
	zeros := make([]byte, 16*blockBytes)
	for offset := blockBytes; offset < h.fileBytes; offset += len(zeros) {
		if _, err := file.WriteAt(zeros[:min(len(zeros), h.fileBytes-offset)], int64(offset)); err != nil {
			return err
		}
	}
	return file.Sync()
}

// Install durably puts what Prepare wrote in the place of any journal, which must be drained.
func Install(fsys vfs.FS, path string) error {
	if err := fsys.Rename(path+tempSuffix, path); err != nil {
		return err
	}
	return fsys.SyncDir(filepath.Dir(path))
}

// Discard removes what Prepare wrote, if it is there.
func Discard(fsys vfs.FS, path string) error {
	if err := fsys.Remove(path + tempSuffix); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Open goes on from what Read found. That is durable afterwards, even if the process that
// wrote it was killed before its last sync.
func Open(fsys vfs.FS, path string, found Contents) (*Journal, error) {
	file, err := fsys.Open(path)
	if err != nil {
		return nil, err
	}
	j := &Journal{file: file, sync: file.Sync, head: found.head, tail: found.tail}
	// A full sync would also wait for the time of the change to be written.
	if f, ok := file.(interface{ SyncData() error }); ok {
		j.sync = f.SyncData
	}
	if err := errors.Join(j.sync(), fsys.SyncDir(filepath.Dir(path))); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return j, nil
}

// Close syncs nothing.
func (j *Journal) Close() error { return j.file.Close() }

// Takes reports whether a batch is small enough for Append.
func (j *Journal) Takes(entries []*raft.Log) bool {
	bytes := headerBytes
	for _, entry := range entries {
		bytes += maxEntryBytes(entry)
	}
	return bytes <= j.head.fileBytes/2
}

// Append writes and syncs entries that follow all others, in the journal or its base. After
// a lack of space it may be called again with the same ones.
func (j *Journal) Append(entries []*raft.Log) error { return j.write(entries[0].Index, entries) }

// Confirm appends an empty batch, unless the last one is empty. Damage to a batch without
// a successor looks like a write that was cut short.
func (j *Journal) Confirm() error {
	if !j.tail.unconfirmed {
		return nil
	}
	return j.write(j.tail.next, nil)
}

func (j *Journal) write(first uint64, entries []*raft.Log) error {
	buf := slices.Grow(j.buf[:0], blockBytes)[:headerBytes]
	for _, entry := range entries {
		buf = appendEntry(buf, entry)
	}
	length := len(buf)
	buf = append(buf, make([]byte, wholeBlocks(length)-length)...)
	j.buf = buf
	offset, found := j.tail.place(len(buf), j.head.fileBytes)
	if !found {
		return ErrNoRoom
	}
	r := record{epoch: j.tail.epoch, number: j.tail.number + 1, first: first, body: buf[headerBytes:length], offset: offset}
	j.head.putHeader(buf, &r)
	if _, err := j.file.WriteAt(buf, int64(offset)); err != nil {
		return err
	}
	if err := j.sync(); err != nil {
		return err
	}
	j.tail.advance(&r, len(entries))
	return nil
}

// Last returns the index of the newest entry that was synced in this epoch, or 0.
func (j *Journal) Last() uint64 { return max(j.tail.next, 1) - 1 }

// Release frees the room of the entries up to an index, which the base has synced.
func (j *Journal) Release(drained uint64) { j.tail.release(drained) }

// DrainDue reports whether so much room is taken that a drain should begin. The rest is
// for the batches that come during it.
func (j *Journal) DrainDue() bool { return 3*j.tail.heldBytes(j.head.fileBytes) >= j.head.fileBytes }

// Restart begins a new epoch, which the base has synced.
func (j *Journal) Restart(epoch uint64) { j.tail = newTail(epoch) }

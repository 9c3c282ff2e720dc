package transfer

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

const (
	// maxCandidates of a file's size are compared with it.
	maxCandidates = 4
	// syncBytes paces writeback, so that other syncs on the disk stay quick.
	syncBytes = 32 << 20
)

// Receiver takes one offer. Call Gather, Download and Link in turn, and then Finish or Refuse.
type Receiver struct {
	Offer
	conn io.ReadWriter
	fs   vfs.FS
	// dir has the files so far, whole or in part.
	dir  string
	have []prefix // for each file
}

// prefix is the start of a file that is known to be the same as the sender's.
type prefix struct {
	bytes    int64
	checksum uint32
}

// Receive reads an offer, whose files are to gather in a directory.
func Receive(conn io.ReadWriter, fsys vfs.FS, dir string) (*Receiver, error) {
	r := &Receiver{conn: conn, fs: fsys, dir: dir}
	err := read(conn, r.decode)
	r.have = make([]prefix, len(r.Files))
	return r, err
}

// path has more than the name, since other nodes use the same for other files.
func (r *Receiver) path(f storage.ImageFile) string {
	return filepath.Join(r.dir, fmt.Sprintf("%d-%08x-%s", f.Bytes, f.Checksum, f.Name))
}

// Gather finds what this node has of the files already: from an earlier transfer, or in some
// directories on the same file system. It returns how many bytes are missing, and about how many
// are shared with those directories.
func (r *Receiver) Gather(nearby ...string) (missing, linked int64, err error) {
	if err := vfs.MkdirAll(r.fs, r.dir); err != nil {
		return 0, 0, err
	}
	earlier := datadir.FileSizes(r.fs, []string{r.dir})
	bySize := map[int64][]string{}
	for path, size := range datadir.FileSizes(r.fs, nearby) {
		if len(bySize[size]) < maxCandidates {
			bySize[size] = append(bySize[size], path)
		}
	}
	for i, f := range r.Files {
		if size := earlier[r.path(f)]; size > 0 && size <= f.Bytes {
			if _, err := r.findSame(i, size, []string{r.path(f)}); err != nil {
				return 0, 0, err
			}
		}
		if r.have[i].bytes > 0 {
			delete(earlier, r.path(f))
		}
	}
	for path := range earlier {
		if err := r.fs.Remove(path); err != nil {
			return 0, 0, err
		}
	}
	for i, f := range r.Files {
		if r.have[i].bytes == 0 {
			if err := r.linkSame(i, bySize[f.Bytes]); err != nil {
				return 0, 0, err
			}
		}
		if r.have[i].bytes == f.Bytes && len(bySize[f.Bytes]) > 0 {
			linked += f.Bytes
		}
		missing += f.Bytes - r.have[i].bytes
	}
	return missing, linked, nil
}

func (r *Receiver) linkSame(file int, candidates []string) error {
	same, err := r.findSame(file, r.Files[file].Bytes, candidates)
	if err != nil || same == "" {
		return err
	}
	return r.fs.Link(same, r.path(r.Files[file]))
}

// findSame returns the candidate that starts as one of the sender's files does, or "".
func (r *Receiver) findSame(file int, length int64, candidates []string) (string, error) {
	if len(candidates) == 0 {
		return "", nil
	}
	if err := write(r.conn, "", codec.AppendUints(nil, hashRequest, uint64(file), uint64(length))); err != nil {
		return "", err
	}
	var theirs []byte
	for _, path := range candidates {
		ours, checksum, readErr := hashFile(r.fs, path, length) // the first while the sender is at it too
		if theirs == nil {
			if err := read(r.conn, func(d *codec.Decoder) { theirs = d.Take(sha256.Size) }); err != nil {
				return "", err
			}
		}
		f := r.Files[file]
		if readErr == nil && bytes.Equal(ours[:], theirs) && (length < f.Bytes || checksum == f.Checksum) {
			r.have[file] = prefix{length, checksum}
			return path, nil
		}
	}
	return "", nil
}

// Download durably completes the files, and adds what it gets to a count.
func (r *Receiver) Download(received *atomic.Int64) error {
	for i, f := range r.Files {
		open := r.fs.Open
		if r.have[i].bytes == 0 {
			open = r.fs.Create
		}
		out, err := open(r.path(f))
		if err != nil {
			return err
		}
		if err := errors.Join(r.complete(out, i, received), out.Close()); err != nil {
			return err
		}
	}
	return nil
}

func (r *Receiver) complete(out vfs.File, file int, received *atomic.Int64) error {
	f := r.Files[file]
	have := r.have[file]
	if have.bytes < f.Bytes {
		if err := write(r.conn, "", codec.AppendUints(nil, readRequest, uint64(file), uint64(have.bytes))); err != nil {
			return err
		}
	}
	buf := make([]byte, min(chunkBytes, f.Bytes-have.bytes))
	unsynced := 0
	for have.bytes < f.Bytes {
		n, readErr := io.ReadFull(r.conn, buf[:min(chunkBytes, f.Bytes-have.bytes)])
		received.Add(int64(n))
		_, writeErr := out.WriteAt(buf[:n], have.bytes)
		have = prefix{have.bytes + int64(n), codec.Checksum(have.checksum, buf[:n])}
		unsynced += n
		if writeErr == nil && unsynced >= syncBytes {
			unsynced = 0
			writeErr = out.Sync()
		}
		if err := errors.Join(readErr, writeErr); err != nil {
			return fmt.Errorf("receive %s: %w", f.Name, err)
		}
	}
	if have.checksum != f.Checksum {
		return fmt.Errorf("%s was damaged on its way here", f.Name)
	}
	return out.Sync()
}

// Link durably makes a new directory an image of the snapshot.
func (r *Receiver) Link(dir string) error {
	if err := vfs.MkdirAll(r.fs, dir); err != nil {
		return err
	}
	for _, f := range r.Files {
		if err := r.fs.Link(r.path(f), filepath.Join(dir, f.Name)); err != nil {
			return err
		}
	}
	if _, err := storage.OpenImage(r.fs, dir); err != nil {
		return err
	}
	return r.fs.SyncDir(dir)
}

// Finish tells the sender how it went.
func (r *Receiver) Finish(outcome Outcome) {
	_ = write(r.conn, "", codec.AppendUints(nil, outcomeRequest, outcome.Term, outcome.Index)) // or else it offers again
}

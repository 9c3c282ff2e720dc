package transfer

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"sync/atomic"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Sender offers the snapshot in a directory.
type Sender struct {
	FS    vfs.FS
	Dir   string
	Offer Offer
	// Sent counts the bytes of files.
	Sent *atomic.Int64
}

// Send serves a receiver until that has an outcome. ErrCorrupt is damage to the sender's own files.
func (s *Sender) Send(conn io.ReadWriter) (Outcome, error) {
	if err := write(conn, "", s.Offer.encode()); err != nil {
		return Outcome{}, err
	}
	for {
		var kind, a, b uint64
		err := read(conn, func(d *codec.Decoder) {
			kind = d.Uint()
			a = d.Uint()
			b = d.Uint()
		})
		if err != nil {
			return Outcome{}, err
		}
		if kind == outcomeRequest {
			return Outcome{Term: a, Index: b}, nil
		}
		if err := s.answer(conn, kind, a, b); err != nil {
			return Outcome{}, err
		}
	}
}

func (s *Sender) answer(w io.Writer, kind, file, position uint64) error {
	files := s.Offer.Files
	switch {
	case file >= uint64(len(files)) || position > uint64(files[file].Bytes):
		return fmt.Errorf("there is no position %d in file %d", position, file)
	case kind == readRequest:
		return s.sendFrom(w, files[file], int64(position))
	case kind == hashRequest:
		hash, _, err := hashFile(s.FS, filepath.Join(s.Dir, files[file].Name), int64(position))
		if err != nil {
			return err
		}
		return write(w, "", hash[:])
	}
	return fmt.Errorf("unknown request %d", kind)
}

// sendFrom verifies the whole file, and withholds the last bytes of a damaged one.
func (s *Sender) sendFrom(w io.Writer, f storage.ImageFile, from int64) error {
	path := filepath.Join(s.Dir, f.Name)
	var sum uint32
	return readChunks(s.FS, path, f.Bytes, func(chunk []byte, offset int64) error {
		sum = codec.Checksum(sum, chunk)
		end := offset + int64(len(chunk))
		if end == f.Bytes && sum != f.Checksum {
			return fmt.Errorf("%s does not match its checksum: %w", path, codec.ErrCorrupt)
		}
		if end <= from {
			return nil
		}
		n, err := w.Write(chunk[max(from-offset, 0):])
		s.Sent.Add(int64(n))
		return err
	})
}

// readChunks passes on the start of a file, up to a length.
func readChunks(fsys vfs.FS, path string, length int64, use func(chunk []byte, offset int64) error) error {
	file, err := fsys.OpenRead(path)
	if err != nil {
		return codec.MissingIsCorrupt(err)
	}
	defer file.Close()
	buf := make([]byte, min(chunkBytes, length))
	for offset := int64(0); offset < length; offset += chunkBytes {
		chunk := buf[:min(chunkBytes, length-offset)]
		_, err := file.ReadAt(chunk, offset)
		if errors.Is(err, io.EOF) {
			return fmt.Errorf("%s is cut short: %w", path, codec.ErrCorrupt)
		}
		if err != nil {
			return err
		}
		if err := use(chunk, offset); err != nil {
			return err
		}
	}
	return nil
}

// hashFile returns the hash and the checksum of the start of a file. Only the hash tells files apart.
func hashFile(fsys vfs.FS, path string, length int64) (hash [sha256.Size]byte, sum uint32, err error) {
	hasher := sha256.New()
	err = readChunks(fsys, path, length, func(chunk []byte, _ int64) error {
		hasher.Write(chunk)
		sum = codec.Checksum(sum, chunk)
		return nil
	})
	return [sha256.Size]byte(hasher.Sum(nil)), sum, err
}

package storage

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// archiveFormat has the version of the manifest in it, so a build that cannot read some
// file refuses the archive at its first bytes.
var archiveFormat = codec.Format{Magic: "TLAR", Version: manifest.Format.Version}

const (
	// archivePrefixBytes covers the header and the manifest's length.
	archivePrefixBytes = codec.HeaderBytes + 4
	maxManifestBytes   = 256 << 20
	copyBytes          = 1 << 20
	// copySyncBytes paces writeback, so that other syncs on the disk stay quick.
	copySyncBytes = 32 << 20
)

// Image is a directory that Checkpoint.Save or Extract made.
type Image struct {
	fs       vfs.FS
	dir      string
	manifest fileset.StoredManifest
}

// OpenImage reads the manifest of an image, and checks its files' sizes.
func OpenImage(fsys vfs.FS, dir string) (*Image, error) {
	m, err := fileset.ReadManifest(fsys, filepath.Join(dir, manifest.Name))
	if err != nil {
		return nil, err
	}
	if m.Growing() != nil {
		return nil, fmt.Errorf("%s is a store, not a checkpoint", dir)
	}
	image := &Image{fsys, dir, m}
	for f := range m.Files() {
		handle, err := image.open(*f)
		if err != nil {
			return nil, err
		}
		if err := handle.Close(); err != nil {
			return nil, err
		}
	}
	return image, nil
}

func (im *Image) open(f manifest.File) (vfs.File, error) {
	path := filepath.Join(im.dir, f.Name())
	handle, err := im.fs.OpenRead(path)
	if err != nil {
		return nil, codec.MissingIsCorrupt(err)
	}
	if err := fileset.CheckSize(handle, path, f.Bytes, false); err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	return handle, nil
}

// Meta returns what was given to Checkpoint.Save.
func (im *Image) Meta() []byte { return im.manifest.Meta }

// SetMeta durably replaces what Meta returns.
func (im *Image) SetMeta(meta []byte) error {
	m := im.manifest.Manifest
	m.Meta = meta
	return im.commit(m)
}

// maxSkippedTx leaves half of the numbers that fit in a row's sequence.
const maxSkippedTx = 1 << (63 - rows.PositionBits)

// CheckSkip refuses to leave out so many numbers after t that too few would be left.
func CheckSkip(t TxID, n uint64) error {
	if n > maxSkippedTx || n > 0 && uint64(t)+n >= maxSkippedTx {
		return fmt.Errorf("%w: a skip may lead to at most t = %d", ErrTooBig, uint64(maxSkippedTx))
	}
	return nil
}

// Skip durably makes the number of the next transaction greater by n.
func (im *Image) Skip(n uint64) error {
	m := im.manifest.Manifest
	if err := CheckSkip(TxID(m.T+m.Skip), n); err != nil {
		return err
	}
	m.Skip += n
	return im.commit(m)
}

func (im *Image) commit(m manifest.Manifest) error {
	im.manifest = fileset.StoredManifest{Manifest: m, Version: manifest.Format.Version, Encoded: m.Encode()}
	return fileset.CommitManifest(im.fs, im.dir, im.manifest.Encoded)
}

// Link fills a new or empty directory on the same file system with a copy of the
// image, to open as a store. It makes only hard links, and so works on a full disk.
// The copy is durable once it has been opened.
func (im *Image) Link(dir string) error {
	if err := fileset.LinkFiles(im.fs, &im.manifest.Manifest, im.dir, dir); err != nil {
		return err
	}
	return im.fs.Link(filepath.Join(im.dir, manifest.Name), filepath.Join(dir, manifest.Name))
}

// Version returns the format version that a build must read to take the image.
func (im *Image) Version() int { return int(im.manifest.Version) }

// LastTx returns the number of the image's latest transaction.
func (im *Image) LastTx() TxID { return TxID(im.manifest.T) }

// ImageFile is a file in the directory of an image.
type ImageFile struct {
	Name  string
	Bytes int64
	// Checksum is that of codec.Checksum. It shows damage, but does not tell files apart: over
	// blocks that end with their own checksums, it depends on little but their lengths.
	Checksum uint32
}

// Files returns all that a copy of the image needs, with the manifest last.
func (im *Image) Files() (files []ImageFile) {
	for f := range im.manifest.Files() {
		files = append(files, ImageFile{f.Name(), f.Bytes, f.Checksum})
	}
	encoded := im.manifest.Encoded
	return append(files, ImageFile{manifest.Name, int64(len(encoded)), codec.Checksum(0, encoded)})
}

func (im *Image) archiveHead() []byte {
	m := im.manifest.Encoded
	head := codec.Format{Magic: archiveFormat.Magic, Version: im.manifest.Version}.AppendHeader(nil)
	head = binary.LittleEndian.AppendUint32(head, uint32(len(m)))
	return append(head, m...)
}

// ArchiveBytes returns the length of the stream that Archive gives.
func (im *Image) ArchiveBytes() int64 {
	bytes := int64(len(im.archiveHead()))
	for f := range im.manifest.Files() {
		bytes += f.Bytes
	}
	return bytes
}

// Archive returns the image as one stream, for Extract. Each file is verified as
// it is read, and the last bytes of a damaged one are withheld.
func (im *Image) Archive() io.Reader {
	a := &archive{image: im, pending: im.archiveHead()}
	for f := range im.manifest.Files() {
		a.files = append(a.files, *f)
	}
	return a
}

type archive struct {
	image   *Image
	pending []byte
	files   []manifest.File
	offset  int64 // in the first of files
	sum     uint32
}

func (a *archive) Read(p []byte) (int, error) {
	if len(a.pending) > 0 {
		n := copy(p, a.pending)
		a.pending = a.pending[n:]
		return n, nil
	}
	if len(a.files) == 0 {
		return 0, io.EOF
	}
	// Opening for each read leaves the reader with nothing to close.
	f := a.files[0]
	handle, err := a.image.open(f)
	if err != nil {
		return 0, err
	}
	defer handle.Close()
	p = p[:min(int64(len(p)), f.Bytes-a.offset)]
	if _, err := handle.ReadAt(p, a.offset); err != nil {
		return 0, fmt.Errorf("read %s: %w", filepath.Join(a.image.dir, f.Name()), err)
	}
	sum := codec.Checksum(a.sum, p)
	offset := a.offset + int64(len(p))
	if offset == f.Bytes {
		if err := verifyChecksum(filepath.Join(a.image.dir, f.Name()), sum, f); err != nil {
			return 0, err
		}
		a.files = a.files[1:]
		sum = 0
		offset = 0
	}
	a.sum = sum
	a.offset = offset
	return len(p), nil
}

// Extract verifies an archive as it writes it to a new or empty directory, and
// makes that durable. After an error it removes the directory.
func Extract(fsys vfs.FS, dir string, archive io.Reader) (*Image, error) {
	m, err := readArchiveHead(archive)
	if err != nil {
		return nil, err
	}
	if err := fileset.MakeEmptyDir(fsys, dir); err != nil {
		return nil, err
	}
	if err := extractFiles(fsys, dir, archive, &m); err != nil {
		return nil, errors.Join(err, vfs.RemoveDir(fsys, dir))
	}
	return OpenImage(fsys, dir)
}

func extractFiles(fsys vfs.FS, dir string, archive io.Reader, m *fileset.StoredManifest) error {
	for f := range m.Files() {
		out, err := fsys.Create(filepath.Join(dir, f.Name()))
		if err != nil {
			return err
		}
		err = copyArchived(archive, *f, func(chunk []byte, offset int64) error {
			_, err := out.WriteAt(chunk, offset)
			end := offset + int64(len(chunk))
			if err == nil && (end == f.Bytes || end%copySyncBytes == 0) {
				err = out.Sync()
			}
			return err
		})
		if err := errors.Join(err, out.Close()); err != nil {
			return err
		}
	}
	if err := expectEnd(archive); err != nil {
		return err
	}
	return fileset.CommitManifest(fsys, dir, m.Encoded)
}

func readArchiveHead(archive io.Reader) (m fileset.StoredManifest, err error) {
	prefix := make([]byte, archivePrefixBytes)
	if _, err := io.ReadFull(archive, prefix); err != nil {
		return m, wrapTruncated(err, "header")
	}
	version, err := archiveFormat.ReadHeader(prefix)
	if err != nil {
		return m, fmt.Errorf("archive: %w", err)
	}
	size := min(int64(binary.LittleEndian.Uint32(prefix[codec.HeaderBytes:])), maxManifestBytes)
	data, err := io.ReadAll(io.LimitReader(archive, size))
	if err != nil {
		return m, err
	}
	if m, err = fileset.DecodeManifest(data); err != nil {
		return m, fmt.Errorf("archive's manifest: %w", err)
	}
	if m.Version != version {
		return m, fmt.Errorf("archive of version %d has a manifest of version %d: %w", version, m.Version, ErrCorrupt)
	}
	if m.Growing() != nil {
		return m, fmt.Errorf("archive's manifest is not of a checkpoint: %w", ErrCorrupt)
	}
	return m, nil
}

// copyArchived passes one file's bytes to write, and verifies them.
func copyArchived(archive io.Reader, f manifest.File, write func(chunk []byte, offset int64) error) error {
	buf := make([]byte, min(copyBytes, f.Bytes))
	var sum uint32
	for offset := int64(0); offset < f.Bytes; offset += int64(len(buf)) {
		chunk := buf[:min(int64(len(buf)), f.Bytes-offset)]
		if _, err := io.ReadFull(archive, chunk); err != nil {
			return wrapTruncated(err, f.Name())
		}
		sum = codec.Checksum(sum, chunk)
		if err := write(chunk, offset); err != nil {
			return err
		}
	}
	return verifyChecksum("archive's "+f.Name(), sum, f)
}

func expectEnd(archive io.Reader) error {
	n, err := io.ReadFull(archive, make([]byte, 1))
	if n > 0 {
		return fmt.Errorf("archive goes on past its last file: %w", ErrCorrupt)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func wrapTruncated(err error, part string) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("archive is cut short in %s: %w", part, ErrCorrupt)
	}
	return err
}

func verifyChecksum(name string, sum uint32, f manifest.File) error {
	if sum != f.Checksum {
		return fmt.Errorf("%s does not match its checksum: %w", name, ErrCorrupt)
	}
	return nil
}

package storage

import (
	"cmp"
	"errors"
	"path/filepath"

	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
	"github.com/tidelogdb/tidelog/storage/internal/fileset"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
)

// Verify reads every file of the view against its checksum, and returns their
// number and size. Damage fails the store.
func (v *View) Verify() (files int, bytes int64, err error) {
	for f := range v.version.Files() {
		if err := verifyFile(v.version.Reader(*f), *f, unpaced); err != nil {
			return files, bytes, v.health.fail(err)
		}
		files++
		bytes += f.Bytes
	}
	return files, bytes, nil
}

// Scrub reads the store's files against their checksums, and returns the first damage without
// failing the store. It tells pace how many bytes it has read since the last call, and ends on
// its error. However slow that is, it keeps no obsolete file on disk.
func (s *Store) Scrub(pace func(bytes int64) error) error {
	v, err := s.files.Pin()
	if err != nil {
		return err
	}
	var readers []blockfile.Reader
	var files []manifest.File
	for f := range v.Files() {
		r := v.Reader(*f)
		r.File = unpinnedFile{s.files, *f}
		readers = append(readers, r)
		files = append(files, *f)
	}
	v.Release()
	for i, f := range files {
		if err := verifyFile(readers[i], f, pace); err != nil && !errors.Is(err, errObsolete) {
			return err
		}
	}
	return nil
}

// ScrubUnshared is Scrub for the files that an image has, and the store no longer does.
func (s *Store) ScrubUnshared(image *Image, pace func(bytes int64) error) error {
	for _, f := range s.unsharedFiles(image) {
		handle, err := image.open(f)
		if err != nil {
			return err
		}
		r := blockfile.Reader{File: handle, Path: filepath.Join(image.dir, f.Name()), Size: f.Bytes}
		if err := errors.Join(verifyFile(r, f, pace), handle.Close()); err != nil {
			return err
		}
	}
	return nil
}

var errObsolete = errors.New("the file is no longer part of the store")

// unpinnedFile reads a file for as long as the current version has it.
type unpinnedFile struct {
	set  *fileset.Set
	file manifest.File
}

func (f unpinnedFile) ReadAt(p []byte, offset int64) (int, error) {
	v, err := f.set.Pin()
	if err != nil {
		return 0, err
	}
	defer v.Release()
	if !v.Has(f.file) {
		return 0, errObsolete
	}
	return v.Reader(f.file).File.ReadAt(p, offset)
}

func unpaced(int64) error { return nil }

func verifyFile(r blockfile.Reader, f manifest.File, pace func(bytes int64) error) (err error) {
	var sum uint32
	var chunk []byte
	for offset := int64(0); offset < f.Bytes; offset += copyBytes {
		extent := blockfile.Extent{Offset: offset, Bytes: min(copyBytes, f.Bytes-offset)}
		if chunk, err = r.Raw(extent, chunk); err != nil {
			return err
		}
		sum = codec.Checksum(sum, chunk)
		if err := pace(extent.Bytes); err != nil {
			return err
		}
	}
	if err = verifyChecksum(r.Path, sum, f); err == nil {
		return nil
	}
	// The blocks' own checksums tell where the damage is.
	_, located := inspectBlocks(r, f.Kind)
	if errors.Is(located, ErrVersion) {
		return errors.Join(located, err)
	}
	return cmp.Or(located, err)
}

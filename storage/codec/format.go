package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Format is one kind of file or record. Each kind has its own versions, from 1.
type Format struct {
	// Magic is the four letters that a header starts with.
	Magic string
	// Version is the one that is written, and the latest that is read.
	Version uint32
}

// AppendHeader appends the magic and the version.
func (f Format) AppendHeader(buf []byte) []byte {
	return binary.LittleEndian.AppendUint32(append(buf, f.Magic...), f.Version)
}

// ReadHeader returns the version in the header that data starts with.
func (f Format) ReadHeader(data []byte) (version uint32, err error) {
	if len(data) < HeaderBytes || string(data[:len(f.Magic)]) != f.Magic {
		return 0, fmt.Errorf("no %s header: %w", f.Magic, ErrCorrupt)
	}
	version = binary.LittleEndian.Uint32(data[len(f.Magic):])
	return version, f.CheckVersion(uint64(version))
}

// CheckVersion refuses, by name, a version that this build cannot read.
func (f Format) CheckVersion(version uint64) error {
	switch {
	case version >= 1 && version <= uint64(f.Version):
		return nil
	case f.Version == 1:
		return fmt.Errorf("%w %d (this build reads version 1)", ErrVersion, version)
	}
	return fmt.Errorf("%w %d (this build reads versions 1 to %d)", ErrVersion, version, f.Version)
}

// Wrap returns a document: a header, the body and one checksum.
func (f Format) Wrap(body []byte) []byte {
	document := append(f.AppendHeader(nil), body...)
	return Seal(document, 0)
}

// Unwrap returns the body and the version of a document. It checks the version
// first, since a later one may checksum differently.
func (f Format) Unwrap(document []byte) (body []byte, version uint32, err error) {
	version, err = f.ReadHeader(document)
	if errors.Is(err, ErrVersion) && f.sealedInKnownVersion(document) {
		err = fmt.Errorf("%w, but its checksum is that of a known one: %w", err, ErrCorrupt)
	}
	if err != nil {
		return nil, 0, err
	}
	if body, err = Unseal(document); err != nil {
		return nil, 0, err
	}
	if len(body) < HeaderBytes {
		return nil, 0, fmt.Errorf("no body: %w", ErrCorrupt)
	}
	return body[HeaderBytes:], version, nil
}

// sealedInKnownVersion reports whether a document is sound but for the version in its header.
func (f Format) sealedInKnownVersion(document []byte) bool {
	for version := range f.Version {
		mended := append(Format{f.Magic, version + 1}.AppendHeader(nil), document[HeaderBytes:]...)
		if _, err := Unseal(mended); err == nil {
			return true
		}
	}
	return false
}

// Version is the first version of every Format, and the one that the functions
// below read and write.
const Version = 1

// AppendHeader is Format.AppendHeader for version 1.
func AppendHeader(buf []byte, magic string) []byte { return Format{magic, Version}.AppendHeader(buf) }

// CheckHeader is Format.ReadHeader for version 1.
func CheckHeader(data []byte, magic string) error {
	_, err := Format{magic, Version}.ReadHeader(data)
	return err
}

// CheckVersion is Format.CheckVersion for version 1.
func CheckVersion(version uint64) error { return Format{Version: Version}.CheckVersion(version) }

// Unwrap is Format.Unwrap for version 1.
func Unwrap(document []byte, magic string) ([]byte, error) {
	body, _, err := Format{magic, Version}.Unwrap(document)
	return body, err
}

// Package codec holds what all of tidelog's binary formats share: variable
// length integers, checksums and the versioned header.
package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
)

// Sizes of the fixed parts of a format.
const (
	HeaderBytes   = 8
	ChecksumBytes = 4
)

var (
	// ErrCorrupt reports bytes that no tidelog wrote.
	ErrCorrupt = errors.New("data is corrupt")
	// ErrVersion reports a format that this build does not know.
	ErrVersion = errors.New("unknown format version")
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum extends the CRC-32C sum with data. A new sum starts at 0.
func Checksum(sum uint32, data []byte) uint32 {
	return crc32.Update(sum, castagnoli, data)
}

// Seal appends the checksum of buf[start:].
func Seal(buf []byte, start int) []byte {
	return binary.LittleEndian.AppendUint32(buf, Checksum(0, buf[start:]))
}

// Unseal verifies a block that Seal ended, and returns it without the checksum.
func Unseal(block []byte) ([]byte, error) {
	n := len(block) - ChecksumBytes
	if n < 0 || Checksum(0, block[:n]) != binary.LittleEndian.Uint32(block[n:]) {
		return nil, fmt.Errorf("checksum mismatch: %w", ErrCorrupt)
	}
	return block[:n], nil
}

// AppendUints appends each number as an unsigned varint.
func AppendUints(buf []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		buf = binary.AppendUvarint(buf, n)
	}
	return buf
}

// AppendBytes appends data behind its length.
func AppendBytes[T string | []byte](buf []byte, data T) []byte {
	return append(binary.AppendUvarint(buf, uint64(len(data))), data...)
}

// AppendBool appends one byte, 0 or 1.
func AppendBool(buf []byte, v bool) []byte {
	if v {
		return append(buf, 1)
	}
	return append(buf, 0)
}

// MissingIsCorrupt makes an error that says that a file does not exist also an ErrCorrupt. It is for
// files that must be there, and returns any other error as it is.
func MissingIsCorrupt(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: %w", err, ErrCorrupt)
	}
	return err
}

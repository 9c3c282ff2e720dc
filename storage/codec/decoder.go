package codec

import (
	"encoding/binary"
	"fmt"
)

// Decoder reads values from a buffer. It remembers its first error and returns
// zeros from then on, so a caller checks once, at the end.
type Decoder struct {
	buf []byte
	at  int
	err error
}

// NewDecoder returns a decoder whose byte results alias buf.
func NewDecoder(buf []byte) *Decoder { return &Decoder{buf: buf} }

// Fail records that the input is malformed, unless an error came before.
func (d *Decoder) Fail(cause string) {
	if d.err == nil {
		d.err = fmt.Errorf("%s: %w", cause, ErrCorrupt)
	}
	d.at = len(d.buf)
}

// Err returns the first error.
func (d *Decoder) Err() error { return d.err }

// Finish returns the first error. Unread input is an error.
func (d *Decoder) Finish() error {
	if d.Len() > 0 {
		d.Fail("trailing bytes")
	}
	return d.err
}

// Len returns the number of unread bytes.
func (d *Decoder) Len() int { return len(d.buf) - d.at }

// Uint reads an unsigned varint.
func (d *Decoder) Uint() uint64 {
	if d.at < len(d.buf) && d.buf[d.at] < 0x80 {
		d.at++
		return uint64(d.buf[d.at-1])
	}
	v, n := binary.Uvarint(d.buf[d.at:])
	if n <= 0 {
		d.Fail("bad varint")
		return 0
	}
	d.at += n
	return v
}

// Int reads a zigzag varint.
func (d *Decoder) Int() int64 {
	v := d.Uint()
	return int64(v>>1) ^ -int64(v&1)
}

// Count reads the length of a list whose items take at least a byte each, so
// that a damaged count cannot ask for more memory than the input justifies.
func (d *Decoder) Count() int {
	n := d.Uint()
	if n > uint64(d.Len()) {
		d.Fail("length past the end")
		return 0
	}
	return int(n)
}

// Take reads n bytes.
func (d *Decoder) Take(n uint64) []byte {
	if n > uint64(d.Len()) {
		d.Fail("length past the end")
		return nil
	}
	start := d.at
	d.at += int(n)
	return d.buf[start:d.at:d.at]
}

// Bytes reads what AppendBytes wrote.
func (d *Decoder) Bytes() []byte { return d.Take(d.Uint()) }

// Byte reads one byte.
func (d *Decoder) Byte() byte {
	if b := d.Take(1); b != nil {
		return b[0]
	}
	return 0
}

// Bool reads what AppendBool wrote.
func (d *Decoder) Bool() bool { return d.Byte() != 0 }

// Fixed32 reads four little-endian bytes.
func (d *Decoder) Fixed32() uint32 {
	if b := d.Take(4); b != nil {
		return binary.LittleEndian.Uint32(b)
	}
	return 0
}

// Fixed64 reads eight little-endian bytes.
func (d *Decoder) Fixed64() uint64 {
	if b := d.Take(8); b != nil {
		return binary.LittleEndian.Uint64(b)
	}
	return 0
}

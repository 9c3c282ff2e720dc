package peer

import (
	"bytes"
	"slices"
	"testing"
	"testing/iotest"
)

func framed(body []byte) []byte {
	var frame bytes.Buffer
	_ = writeFrame(&frame, body) // a buffer takes anything
	return frame.Bytes()
}

func TestDamagedOrShortFrameIsRefused(t *testing.T) {
	body := []byte("a frame of some length")
	scratch := make([]byte, smallFrameBytes)
	frame := framed(body)
	if got, err := readFrame(iotest.OneByteReader(bytes.NewReader(frame)), scratch, len(body)); !bytes.Equal(got, body) {
		t.Fatalf("got %q, %v", got, err)
	}
	for bit := range 8 * len(frame) {
		flipped := slices.Clone(frame)
		flipped[bit/8] ^= 1 << (bit % 8)
		for _, bad := range [][]byte{flipped, frame[:bit/8]} {
			if got, err := readFrame(bytes.NewReader(bad), scratch, maxNonMemberBytes); err == nil {
				t.Fatalf("%q was read as %q", bad, got)
			}
		}
	}
}

func FuzzReadFrame(f *testing.F) {
	f.Add(framed(nil))
	f.Add(framed([]byte("call")))
	f.Add([]byte("\xff\xff\xff\xff\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, input []byte) {
		body, err := readFrame(bytes.NewReader(input), make([]byte, 16), maxNonMemberBytes)
		if err == nil && (len(body) > maxNonMemberBytes || !bytes.HasPrefix(input, framed(body))) {
			t.Fatalf("it made up %q", body)
		}
	})
}

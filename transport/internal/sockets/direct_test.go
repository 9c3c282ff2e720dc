package sockets

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// directPair returns the two ends of a connection on loopback.
func directPair(t *testing.T) (near, far net.Conn) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	near, err = net.Dial("tcp", listener.Addr().String())
	must(t, err)
	far, err = listener.Accept()
	must(t, err)
	t.Cleanup(func() {
		near.Close()
		far.Close()
	})
	deadline := time.Now().Add(30 * time.Second)
	must(t, errors.Join(near.SetDeadline(deadline), far.SetDeadline(deadline)))
	return Direct(near), Direct(far)
}

func TestDirectSocketCarriesMoreThanItsBuffersHold(t *testing.T) {
	near, far := directPair(t)
	sent := make([]byte, 24<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent) // never fails
	written := make(chan error, 1)
	go func() {
		var err error
		for piece := range slices.Chunk(sent, 30_001) {
			if n, writeErr := near.Write(piece); n != len(piece) {
				err = errors.Join(io.ErrShortWrite, writeErr)
				break
			}
		}
		written <- errors.Join(err, near.Close())
	}()
	time.Sleep(50 * time.Millisecond) // so that some writes are partial, and must wait
	received, err := io.ReadAll(far)
	must(t, errors.Join(err, <-written))
	if !bytes.Equal(received, sent) {
		t.Errorf("%d bytes arrived of %d, or they differ", len(received), len(sent))
	}
}

func TestDirectSocketFailsAsAnyOtherDoes(t *testing.T) {
	near, far := directPair(t)
	want := func(what string, err, cause error) {
		t.Helper()
		if !errors.Is(err, cause) {
			t.Errorf("%s gave %v, want %v", what, err, cause)
		}
	}
	one := make([]byte, 1)
	must(t, far.SetReadDeadline(time.Now().Add(time.Millisecond)))
	_, err := far.Read(one)
	want("a read past its deadline", err, os.ErrDeadlineExceeded)

	must(t, far.SetReadDeadline(time.Now().Add(30*time.Second)))
	must(t, near.(interface{ SetLinger(seconds int) error }).SetLinger(0))
	must(t, near.Close())
	_, err = far.Read(one)
	want("a read after a reset", err, syscall.ECONNRESET)
	_, err = far.Write(one)
	want("a write after a reset", err, syscall.EPIPE)
	_, err = near.Read(one)
	want("a read after Close", err, net.ErrClosed)
}

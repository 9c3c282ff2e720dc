package link

import (
	"errors"
	"net"
	"os"
	"testing"
	"time"
)

func TestStreamFailsOnlyWhenItMakesNoProgress(t *testing.T) {
	t.Parallel()
	near, far := net.Pipe()
	defer far.Close()
	silent := idleConn{near, time.Millisecond}
	_, readErr := silent.Read(make([]byte, 1))
	if _, err := silent.Write([]byte{0}); !errors.Is(err, os.ErrDeadlineExceeded) || !errors.Is(readErr, os.ErrDeadlineExceeded) {
		t.Errorf("with a silent peer, writing gave %v and reading %v", err, readErr)
	}
	counter := &deadlineCounter{}
	if n, err := (idleConn{counter, time.Second}).Write(make([]byte, 4<<20)); n != 4<<20 || err != nil || counter.deadlines < 4 {
		t.Errorf("wrote %d bytes under %d deadlines: %v", n, counter.deadlines, err)
	}
}

type deadlineCounter struct {
	net.Conn
	deadlines int
}

func (c *deadlineCounter) Write(p []byte) (int, error) { return len(p), nil }

func (c *deadlineCounter) SetWriteDeadline(time.Time) error {
	c.deadlines++
	return nil
}

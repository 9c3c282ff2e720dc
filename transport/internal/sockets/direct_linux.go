//go:build !race

package sockets

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

// A write of more than maxDirectBytes is part of long work, and goes the usual way. That
// wakes the monitor thread, which is what preempts such work.
const maxDirectBytes = 32 << 10

// Direct returns a TCP socket whose reads and small writes, which never block, are not
// announced to Go's scheduler. Announced, each would wake the runtime's monitor thread,
// which then often hands the processor to another thread. That costs more than the call.
func Direct(socket net.Conn) net.Conn {
	tcp, ok := socket.(*net.TCPConn)
	if !ok {
		return socket
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return socket
	}
	return &directConn{tcp, raw}
}

type directConn struct {
	*net.TCPConn
	raw syscall.RawConn
}

func transfer(trap, fd uintptr, p []byte) (int, syscall.Errno) {
	for {
		n, _, errno := syscall.RawSyscall(trap, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)))
		if errno == 0 {
			return int(n), 0
		}
		if errno != syscall.EINTR {
			return 0, errno
		}
	}
}

func (c *directConn) Read(p []byte) (n int, err error) {
	if len(p) == 0 {
		return 0, nil
	}
	var errno syscall.Errno
	err = c.raw.Read(func(fd uintptr) (done bool) {
		n, errno = transfer(syscall.SYS_READ, fd, p)
		return errno != syscall.EAGAIN
	})
	if err == nil && errno != 0 {
		err = os.NewSyscallError("read", errno)
	}
	if err == nil && n == 0 {
		err = io.EOF
	}
	return n, err
}

func (c *directConn) Write(p []byte) (written int, err error) {
	if len(p) > maxDirectBytes {
		return c.TCPConn.Write(p)
	}
	var errno syscall.Errno
	err = c.raw.Write(func(fd uintptr) (done bool) {
		errno = 0
		for n := 0; written < len(p) && errno == 0; written += n {
			n, errno = transfer(syscall.SYS_WRITE, fd, p[written:])
		}
		return errno != syscall.EAGAIN
	})
	if err == nil && errno != 0 {
		err = os.NewSyscallError("write", errno)
	}
	return written, err
}

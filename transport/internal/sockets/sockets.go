// Package sockets has what the servers need of sockets beyond package net.
package sockets

import (
	"errors"
	"iter"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Accepted yields a listener's connections until it is closed. It retries after other
// errors, such as a lack of file descriptors.
func Accepted(listener net.Listener) iter.Seq[net.Conn] {
	return func(yield func(net.Conn) bool) {
		for {
			conn, err := listener.Accept()
			switch {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil:
				time.Sleep(50 * time.Millisecond)
			case !yield(Direct(conn)):
				return
			}
		}
	}
}

// State says what a read from a socket would find.
type State int

// The states of a socket.
const (
	Quiet State = iota
	Readable
	Ended // closed by either side; some of what the peer sent may still be unread
)

// Peek looks at a socket without blocking or consuming anything.
func Peek(socket net.Conn) State {
	s, ok := socket.(syscall.Conn)
	if !ok {
		return Quiet
	}
	state := Ended
	if raw, err := s.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // fails only if the socket is closed
			n, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK|syscall.MSG_DONTWAIT)
			if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EINTR) {
				state = Quiet
			} else if n > 0 && !hungUp(fd) {
				state = Readable
			}
		})
	}
	return state
}

func hungUp(fd uintptr) bool {
	polled := []unix.PollFd{{Fd: int32(fd), Events: pollHangUp}}
	_, err := unix.Poll(polled, 0)
	return err == nil && polled[0].Revents&pollHangUp != 0
}

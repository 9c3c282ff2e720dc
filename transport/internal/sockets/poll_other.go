//go:build !linux

package sockets

import "golang.org/x/sys/unix"

const pollHangUp = unix.POLLHUP

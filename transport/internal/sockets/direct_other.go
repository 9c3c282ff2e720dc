//go:build !linux || race

package sockets

import "net"

// Direct returns the socket as it is. The race detector learns from package syscall that
// a write comes before its read, and macOS allows no calls but through its library.
func Direct(socket net.Conn) net.Conn { return socket }

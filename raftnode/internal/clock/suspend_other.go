//go:build !linux && !darwin

package clock

import "golang.org/x/sys/unix"

// Here a suspension passes for a jump.
const (
	uptimeClock = unix.CLOCK_MONOTONIC
	awakeClock  = unix.CLOCK_MONOTONIC
)

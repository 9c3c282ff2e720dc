package clock

import "golang.org/x/sys/unix"

// The clocks that do and do not run while the machine is suspended.
const (
	uptimeClock = unix.CLOCK_BOOTTIME
	awakeClock  = unix.CLOCK_MONOTONIC
)

package clock

import "golang.org/x/sys/unix"

// The clocks that do and do not run while the machine is suspended.
const (
	uptimeClock = unix.CLOCK_MONOTONIC_RAW
	awakeClock  = unix.CLOCK_UPTIME_RAW
)

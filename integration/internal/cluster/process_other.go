//go:build !linux

package cluster

import "os/exec"

// dieWithParent does nothing without Linux's parent-death signal, so only the test's
// cleanup ends a process.
func dieWithParent(*exec.Cmd) {}

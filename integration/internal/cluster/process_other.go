//go:build !linux

package cluster

import "os/exec"

// dieWithParent has no means here, so only the test's cleanup ends a process.
func dieWithParent(*exec.Cmd) {}

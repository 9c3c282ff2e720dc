// Package integration tests tidelog from the outside, as real processes.
package integration

// Package fsm is tidelog's replicated state machine: the commands, their binary
// encoding, and what each means.
//
// Machines that apply the same entries give the same replies and hold the same
// logs, whatever their storage settings. Time is the largest stamp on any entry
// so far; the package never reads a clock.
package fsm

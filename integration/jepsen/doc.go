// Package jepsen tests tidelog's guarantees on real processes, under faults.
// docs/consistency.md says what it checks and how to run it.
package jepsen

// Package tools tests the Go client and the command line against real servers,
// and runs the examples in their manuals.
package tools

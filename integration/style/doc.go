// Package style tests the rules for source code that no linter checks.
package style

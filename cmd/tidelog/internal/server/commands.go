// Package server has the commands that run nodes, and those that make their
// tokens and certificates.
package server

import (
	"github.com/urfave/cli/v2"
)

// Commands returns the commands in the order of the help page.
func Commands() []*cli.Command {
	return []*cli.Command{
		devCommand(),
		serveCommand(),
		tokenCommand(),
		certsCommand(),
	}
}

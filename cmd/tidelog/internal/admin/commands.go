// Package admin has the operator's commands, which work on a running cluster or
// on the files of a stopped node.
package admin

import (
	"github.com/urfave/cli/v2"
)

// Commands returns the commands in the order of the help page.
func Commands() []*cli.Command {
	return []*cli.Command{
		statusCommand(),
		memberCommand(),
		transferCommand(),
		verifyCommand(),
		compactCommand(),
		trimHistoryCommand(),
		backupCommand(),
		restoreCommand(),
		recoverCommand(),
		rebuildCommand(),
		inspectCommand(),
		benchCommand(),
	}
}

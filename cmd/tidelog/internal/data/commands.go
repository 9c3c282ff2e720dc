// Package data has the commands that read and write logs.
package data

import (
	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/importer"
)

// Commands returns the commands in the order of the help page.
func Commands() []*cli.Command {
	return []*cli.Command{
		addCommand(),
		getCommand(),
		rangeCommand(),
		countCommand(),
		histCommand(),
		tailCommand(),
		importer.Command(),
		exportCommand(),
		deleteCommand(),
		trimCommand(),
		createCommand(),
		alterCommand(),
		ruleCommand(),
		dropCommand(),
		infoCommand(),
		keysCommand(),
		historyCommand(),
	}
}

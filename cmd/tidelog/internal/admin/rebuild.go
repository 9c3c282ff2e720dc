package admin

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/raftnode"
)

func rebuildCommand() *cli.Command {
	return &cli.Command{
		Name:        "rebuild",
		Category:    flags.CategoryOperate,
		Usage:       "Set a damaged node's data aside, so that it copies the cluster's",
		Description: "At its next start the node replaces its former self. The other members must be a quorum.",
		Flags:       []cli.Flag{offlineDirFlag("the stopped node's `DIR`")},
		Action: func(c *cli.Context) error {
			dir, err := offlineDir(c)
			if err != nil {
				return err
			}
			aside, err := raftnode.Rebuild(dir)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(c.App.Writer, "Start the node as before. Once it is a voter again, delete the old data in %s\n", aside)
			return err
		},
	}
}

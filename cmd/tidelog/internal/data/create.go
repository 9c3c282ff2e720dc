package data

import (
	"errors"
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/display"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func createCommand() *cli.Command {
	return &cli.Command{
		Name:      "create",
		Category:  flags.CategoryData,
		Usage:     "Create a log with options",
		ArgsUsage: "KEY",
		Description: "The first write creates a log too, with the default options or those of a rule.\n" +
			"Options that are given here, even as 0, override the rule; see 'tidelog rule --help'.\n" +
			"Only --unit, --signed and --duplicates cannot be changed later.",
		Flags: slices.Concat([]cli.Flag{
			flags.Unit("the `UNIT` of its timestamps: s, ms, us or ns", "ms"),
			flags.Switch("signed", "allow negative timestamps, for times before 1970"),
			flags.Switch("duplicates", "keep entries that are equal in time and value"),
		}, retentionFlags(), connect.Flags()),
		Action: session.OnCluster(createLog, "the log's KEY"),
	}
}

func createLog(s *session.Session) error {
	key := s.Args().First()
	fixed := client.LogOptions{
		Unit:       client.Unit(s.String("unit")),
		Signed:     s.Bool("signed"),
		Duplicates: s.Bool("duplicates"),
	}
	err := s.DB.Log(key).CreateWith(s.Ctx, fixed, alteration(s.Context))
	if errors.Is(err, client.ErrExists) {
		return fmt.Errorf("%q exists with other options: see 'tidelog info %s'", key, display.ShellWord(key))
	} else if err != nil {
		return err
	}
	return showInfo(s)
}

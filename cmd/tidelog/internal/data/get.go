package data

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/connect"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/session"
)

func getCommand() *cli.Command {
	return &cli.Command{
		Name:      "get",
		Category:  flags.CategoryData,
		Usage:     "Show the newest entries of a log, newest first",
		ArgsUsage: "KEY",
		Flags:     slices.Concat([]cli.Flag{flags.Limit("show `N` entries", 10), flags.Zone(), flags.Stale()}, connect.Flags()),
		Action:    session.OnLog(showNewest[uint64], showNewest[int64]),
	}
}

func showNewest[T client.Timestamp](s *session.Session, log client.Log[T]) error {
	return printEntries(s, log.All().Reverse().Limit(s.Int("limit")))
}
